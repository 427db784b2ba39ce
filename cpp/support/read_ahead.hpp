// Fetches memory a cache line at a time, from inside a loop that is busy with arithmetic. Reading
// the rows and working on them then overlap, where they would take turns.
#pragma once

#include "support/types.hpp"

namespace longcov {

class ReadAhead {
 public:
  ReadAhead() = default;
  ReadAhead(const double* from, const double* to) : next_(from), lines_((to - from) / kLine) {}

  void step() {
    if (lines_ <= 0) return;
#ifdef __GNUC__
    __builtin_prefetch(next_, 0, 2);
#endif
    next_ += kLine;
    --lines_;
  }

  void finish() {
    while (lines_ > 0) step();
  }

 private:
  static constexpr Index kLine = 8;
  const double* next_ = nullptr;
  Index lines_ = 0;
};

}  // namespace longcov
