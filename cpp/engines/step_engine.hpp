// A Markov model on shared visits, whose cost does not depend on the number of subjects.
//
// A step is a distinct pair of consecutive times. With b the columns at the earlier time and d
// their change, the innovation is d + (1 - phi) b, so its cross-products are a quadratic in 1 - phi
// whose three coefficients are summed once. Working from changes keeps the digits as phi -> 1.
#pragma once

#include "engines/engine.hpp"

namespace longcov {

class StepEngine : public Engine {
 public:
  // The tape has a row per step, and the outputs variance, variance before, and slack.
  // counts: (steps) the rows that take each; linked: (steps) 0 for a subject's first row, else 1;
  // moments: (steps, 3, width, width), the sums of d d', d b' + b d' and b b'. Only their
  // lower triangles, by columns, are read.
  StepEngine(Tape tape, Index width, Vector counts, Vector linked, const double* moments);

 private:
  class StepWorker;
  std::unique_ptr<Worker> make_worker() const override;

  Vector counts_;
  Vector linked_;
  Matrix moments_;  // (cells of a lower triangle, 3 steps)
};

}  // namespace longcov
