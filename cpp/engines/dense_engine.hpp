// Any covariance at all: one Cholesky factor per pattern, a set of subjects with the same matrix.
#pragma once

#include "engines/engine.hpp"

namespace longcov {

using Tapes = std::vector<std::shared_ptr<const Tape>>;

// Where a pattern's lower triangle lies, row by row.
struct Entries {
  Index tape;
  Range rows;
};

class DenseLayout : public Layout {
 public:
  // Each tape has one output, and its rows are the lower triangles of the next few patterns.
  // Subject first_subject + k has the rows starts[k] to starts[k + 1], and the pattern
  // pattern_of[k]. `clusters` has each pattern's. `counts` is empty, unless the subjects stand for
  // other numbers of them, as the rows of a QR factor do.
  DenseLayout(Tapes tapes, Index first_subject, Indices starts, Indices pattern_of,
              Indices clusters, Vector counts);

  std::shared_ptr<Engine> fill(const Columns& columns, const double* frequencies,
                               int) const override {
    return gather(columns, frequencies, true);
  }
  std::shared_ptr<Engine> without(const Indices& some, const Engine& whole, const Columns& columns,
                                  int) const override;
  std::unique_ptr<OpenEngine> open(const Columns& columns) const override;
  std::unique_ptr<Reader> make_reader(const double* given) const override;

 private:
  class PatternReader;
  class OpenPatterns;
  // Unless it `may_sum` them, every pattern keeps its subjects' values.
  std::shared_ptr<Engine> gather(const Columns& columns, const double* frequencies,
                                 bool may_sum) const;

  Tapes tapes_;
  Indices starts_, pattern_of_, clusters_;
  Vector counts_;
  // For each pattern: its rows, its entries, and its subjects in order.
  Indices sizes_;
  std::vector<Entries> entries_;
  std::vector<Indices> members_;
};

}  // namespace longcov
