// A Markov model on shared visits, whose cost does not depend on the number of subjects.
//
// A step is a distinct pair of consecutive rows. With b the columns at the earlier row and d their
// change, the innovation is d + (1 - phi) b, so its cross-products are a quadratic in 1 - phi whose
// three coefficients are summed once. Working from changes keeps the digits as phi -> 1.
#pragma once

#include "engines/engine.hpp"

namespace longcov {

struct StepMoments {
  Vector counts;  // (steps) the rows that take each.
  // (cells of a lower triangle, 3 steps): for each step, the sums of d d', d b' + b d' and b b'.
  Matrix sums;
};

// The tape has a row per step, and the outputs variance, variance before, and slack.
// linked: (steps) 0 for a subject's first row, else 1.
std::shared_ptr<Engine> step_engine(std::shared_ptr<const Tape> tape, Vector linked, Index width,
                                    StepMoments moments);

class StepLayout : public Layout {
 public:
  // Subject first_subject + k has the rows starts[k] to starts[k + 1]; `step_of` has their steps.
  StepLayout(std::shared_ptr<const Tape> tape, Vector linked, Index first_subject, Indices starts,
             Buffer<std::int32_t> step_of);

  StepMoments moments(const Columns& columns, const double* frequencies) const;
  std::shared_ptr<Engine> fill(const Columns& columns, const double* frequencies,
                               int) const override {
    return step_engine(tape_, linked_, columns.width(), moments(columns, frequencies));
  }
  std::shared_ptr<Engine> without(const Indices& some, const Engine& whole, const Columns& columns,
                                  int) const override;
  std::unique_ptr<OpenEngine> open(const Columns& columns) const override;
  std::unique_ptr<Reader> make_reader(const double* given) const override;

 private:
  class StepReader;
  class OpenSteps;
  // Adds the subject numbered k in this layout, so many times. Its rows of columns are `values`.
  void add(Index k, const double* values, Index width, double times, StepMoments& moments) const;

  std::shared_ptr<const Tape> tape_;
  Vector linked_;
  Indices starts_;
  Buffer<std::int32_t> step_of_;
};

}  // namespace longcov
