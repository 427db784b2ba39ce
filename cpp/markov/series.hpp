// The factorisation V = T^-1 L D L' T^-T of one series, or of several end to end, row by row.
#pragma once

#include "markov/step.hpp"
#include "support/types.hpp"

namespace longcov {

class Series {
 public:
  void clear() { rows_.clear(); }
  // Adds a row. A link with rho = 0 and no excess starts a new subject.
  void append(const Link<double>& link, double nugget);

  double logdet() const;

  // These work in place on row-major (rows, width) values. With C C' = V, C lower triangular:
  void whiten(double* values, Index width) const;  // C^-1 values
  void colour(double* values, Index width) const;  // C values
  // V^-1 values, for one column.
  void solve(double* values) const;

 private:
  struct Row {
    double phi;
    double multiplier;  // Below the diagonal of L.
    double pivot;
  };
  void innovations(double* values, Index width) const;

  std::vector<Row> rows_;
};

// Continues a whitening past random effects. For each subject, `values` (rows, width) has the
// covariance I + Z G Z' on entry and I on return. z: (rows, effects), row-major.
void whiten_random_effects(const Indices& starts, const double* z, const Matrix& g, double* values,
                           Index width);

}  // namespace longcov
