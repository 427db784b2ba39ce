// From an engine's sums to the likelihood, and to the generalised least-squares fit of the mean.
//
// Subject k's r responses have the covariance V_k (x) S; for one response S is a plain scale. With
// gram = [XX XY; YX YY], R the residuals' cross-products, and n the rows (ML) or the rows less the
// rank (REML),
//   -2 ln L = n r ln(2 pi) + r logdet + n ln|S| + tr(S^-1 R) + [REML] r ln|XX|.
#pragma once

#include "support/types.hpp"

namespace longcov {

// Matrices that cross this interface are row-major.
class Profiler {
 public:
  Profiler(Index rank, Index responses, double rows, bool reml);

  // Returns -2 ln L, or NaN. gram: (width, width). scale: S's lower triangle, or null for the best,
  // R / n. coefficients: (rank, r), or null for the best.
  double deviance(double logdet, const double* gram, const double* scale,
                  const double* coefficients);

  // Takes a scale and coefficients before the sums are known, which is all that A then depends on.
  void hold(const double* scale, const double* coefficients);

  // The rest describe the last call of deviance(), or for A of hold().
  void best_scale(double* out) const;
  // The matrix for which the deviance's gradient is that of r logdet + tr(A gram).
  void gradient_matrix(double* a);
  // Adds the deviance's gradient in S's lower triangle.
  void add_scale_gradient(double* out) const;
  // The log-likelihood's gradient in the coefficients that were given.
  void coefficient_gradient(double* out) const;
  // The best coefficients, and XX^-1.
  void mean(double* coefficients, double* covariance);

 private:
  void set_contrast(const double* coefficients);
  // Returns ln|S|.
  double factor_scale(const double* scale);

  Index rank_, responses_;
  double dof_;
  bool reml_;
  bool has_coefficients_ = false;
  // gram = L L' and L^-1; S = F F' and F^-1; R; [-coefficients; I]; and gram times that.
  Matrix factor_, inverse_, scale_factor_, scale_inverse_, residual_, contrast_, applied_, spread_;
};

}  // namespace longcov
