// One level of random effects, as a low-rank update V = B + Z G Z' within each of its units.
//
// It works on the results of B's own tasks, whose first values in each row come from Z.
#pragma once

#include "subject/subject.hpp"

namespace longcov {

class Level {
 public:
  // `lower` is G's lower triangle, row by row.
  Level(const double* lower, Index effects);

  // The number of effects; 0 if G is 0, since they then change nothing.
  Index size() const { return g_.rows(); }
  bool is_semidefinite() const { return root_.allFinite(); }
  const Matrix& covariance() const { return g_; }

  // Starts a unit of which nothing is known, and whose rows have `width` values.
  void forget(Index width);
  // Learns from the observed rows, whose B^-1 [Z values] are `solved`; or, by -1, forgets them.
  // `design` has Z, in rows of `stride`. Whitened rows may stand for both.
  void add(const double* design, Index stride, Rows solved, double sign = 1);
  // Predicts the effects from all that was added.
  void predict();

  // From B's results to V's. This goes on from the effects as they stand, and updates them.
  void whiten(Rows rows);
  // This needs the effects predicted from all the unit's rows.
  void solve(Rows rows);

  // From [Z values]' B^-1 [Z values] to values' V^-1 values.
  Matrix absorb(const Matrix& gram);

 private:
  Matrix g_, root_;
  Matrix sums_;  // (width, effects): [Z values]' B^-1 Z.
  // The effects, (width - effects, effects), and their errors' covariance.
  Matrix effects_, uncertainty_;
  Vector gain_;
};

}  // namespace longcov
