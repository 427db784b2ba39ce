// Any covariance at all: one Cholesky factor per pattern, a set of subjects with the same matrix.
#pragma once

#include "engines/engine.hpp"

namespace longcov {

// Numbers subjects' patterns in order of first appearance. Two subjects share one if their rows of
// keys, (rows, width) and row-major, have the same bits.
Indices find_patterns(const double* keys, Index width, const Indices& starts);

class DenseEngine : public Engine {
 public:
  // The tape has one output. Its rows are the lower triangle of each pattern, row by row.
  // columns: (rows, width), row-major; pattern_of: (subjects), numbered from 0.
  // counts: (patterns), how many subjects each one's rows stand for.
  DenseEngine(Tape tape, const double* columns, Index width, const Indices& starts,
              const Indices& pattern_of, const Indices& counts);

 private:
  struct Pattern {
    Index size;
    Index subjects;
    Index first_entry;
    // (size, held * width): for each column in turn, the values of each subject. The likelihood is
    // quadratic in them, so many subjects are held as the few rows of their QR factor.
    Matrix values;
  };
  class DenseWorker;
  std::unique_ptr<Worker> make_worker() const override;

  std::vector<Pattern> patterns_;
  std::vector<Range> blocks_;  // Runs of patterns whose entries are evaluated together.
};

}  // namespace longcov
