// One subject's covariance V at some parameters, with every row at weight 1.
#pragma once

#include "support/types.hpp"

namespace longcov {

// Consecutive rows, to be changed in place. Each row's `width` values lie together.
struct Rows {
  double* values;
  Index width, count;
  double* variances;
  const std::uint8_t* observed = nullptr;  // Null if all are.

  double* operator[](Index row) const { return values + row * width; }
  MatrixView matrix() const { return {values, width, count}; }
  bool is_observed(Index row) const { return !observed || observed[row]; }
};

// With V = C C' and C lower triangular. Results are NaN where there is no such C.
class Subject {
 public:
  virtual ~Subject() = default;
  virtual Index size() const = 0;

  // C^-1 values. The variances are the squares of C's diagonal.
  virtual void whiten(Rows rows) = 0;
  // C values. V may be singular.
  virtual void colour(Rows rows) = 0;
  // V values.
  virtual void multiply(Rows rows) = 0;
  // Sweeps V on the observed rows, whose own covariance has the inverse K. They get K values, and
  // K's diagonal. Any other row gets its values less their prediction from the observed rows, and
  // the variance that those leave it.
  virtual void solve(Rows rows) = 0;
};

}  // namespace longcov
