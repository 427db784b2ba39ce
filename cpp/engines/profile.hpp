// From an engine's sums to the likelihood, with the mean's coefficients profiled out.
//
// Subject k's r responses have the covariance V_k (x) S; for one response S is a plain scale. With
// gram = [XX XY; YX YY], R = YY - YX XX^-1 XY, and n the rows (ML) or the rows less the rank
// (REML),
//   -2 ln L = n r ln(2 pi) + r logdet + n ln|S| + tr(S^-1 R) + [REML] r ln|XX|.
#pragma once

#include "support/types.hpp"

namespace longcov {

class Profiler {
 public:
  Profiler(Index rank, Index responses, double rows, bool reml);

  // Returns -2 ln L, or NaN. gram: (width, width); scale: (r, r), or null to use the best, R / n.
  // Writes R to `residual`. Unless it is null, `a` receives the matrix for which the gradient is
  // that of r logdet + tr(A gram).
  double deviance(double logdet, const double* gram, const double* scale, double* residual,
                  double* a);

 private:
  Index rank_;
  Index responses_;
  double dof_;
  bool reml_;
  Matrix factor_, inverse_, scale_factor_, scale_inverse_, white_, spread_;
};

}  // namespace longcov
