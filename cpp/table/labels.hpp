// A column of labels as codes. The code -1 is a missing label.
#pragma once

#include "support/numbering.hpp"

namespace longcov {

// Takes a column's texts one by one, in UTF-8, whose bytes sort as Python's strings do.
class TextCoder {
 public:
  explicit TextCoder(Index rows) { codes.reserve(rows); }

  void add(std::string_view text);
  void add_missing() { codes.push_back(-1); }
  // Numbers the texts in sorted order, and returns the distinct ones.
  std::vector<std::string_view> finish();

  std::vector<std::int32_t> codes;

 private:
  Numbering numbering_;
};

// Each level's place among those that occur, or -1. Returns how many occur.
template <class Code>
Index rank_used(const Code* codes, Index rows, std::vector<std::int32_t>& places) {
  for (Index i = 0; i < rows; ++i) {
    require(within(codes[i] + Index{1}, length(places) + 1), "a code has no level");
    if (codes[i] >= 0) places[codes[i]] = 0;
  }
  std::int32_t count = 0;
  for (std::int32_t& place : places) {
    if (place == 0) place = count++;
  }
  return count;
}

}  // namespace longcov
