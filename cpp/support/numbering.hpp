// Numbers strings of bytes in order of first appearance. It allocates nothing for each.
#pragma once

#include <functional>
#include <string_view>

#include "support/types.hpp"

namespace longcov {

class Numbering {
 public:
  // The bytes must outlive it.
  Index number(std::string_view bytes) {
    if (2 * distinct_.size() >= slots_.size()) grow();
    Index& slot = slot_of(bytes);
    if (slot < 0) {
      slot = length(distinct_);
      distinct_.push_back(bytes);
    }
    return slot;
  }

  const std::vector<std::string_view>& distinct() const { return distinct_; }

 private:
  Index& slot_of(std::string_view bytes) {
    for (std::size_t at = std::hash<std::string_view>{}(bytes);; ++at) {
      Index& slot = slots_[at & (slots_.size() - 1)];
      if (slot < 0 || distinct_[slot] == bytes) return slot;
    }
  }

  void grow() {
    slots_.assign(slots_.empty() ? 128 : 4 * slots_.size(), -1);
    for (Index j = 0; j < length(distinct_); ++j) slot_of(distinct_[j]) = j;
  }

  std::vector<std::string_view> distinct_;
  Indices slots_;
};

}  // namespace longcov
