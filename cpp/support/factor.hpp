// Dense factorisations that work in the caller's memory.
#pragma once

#include <Eigen/Cholesky>
#include <cmath>

#include "support/log_sum.hpp"

namespace longcov {

// Below this order, plain loops beat Eigen's blocked routines, which pack their operands first.
constexpr Index kSmallMatrix = 32;

// Overwrites the lower triangle of V with L, where V = L L'. Returns ln|V|, or NaN if V is not
// positive definite.
inline double cholesky(Eigen::Ref<Matrix> v) {
  const Index p = v.rows();
  if (p >= kSmallMatrix) {
    const Eigen::LLT<Eigen::Ref<Matrix>> factor(v);
    return factor.info() == Eigen::Success ? 2 * v.diagonal().array().log().sum() : kNaN;
  }
  double logdet = 0;
  for (Index j = 0; j < p; ++j) {
    if (!(v(j, j) > 0)) return kNaN;
    logdet += std::log(v(j, j));
    const double scale = 1 / std::sqrt(v(j, j));
    for (Index i = j; i < p; ++i) v(i, j) *= scale;
    for (Index k = j + 1; k < p; ++k) {
      const double factor = v(k, j);
      for (Index i = k; i < p; ++i) v(i, k) -= factor * v(i, j);
    }
  }
  return logdet;
}

// inverse = L^-1, for the lower triangle L of `factor`.
inline void invert_lower(const Eigen::Ref<const Matrix>& factor, Eigen::Ref<Matrix> inverse) {
  const Index p = factor.rows();
  inverse.setIdentity();
  if (p >= kSmallMatrix) return factor.triangularView<Eigen::Lower>().solveInPlace(inverse);
  for (Index k = 0; k < p; ++k) {
    const double scale = 1 / factor(k, k);
    for (Index j = 0; j <= k; ++j) {
      const double solved = inverse(k, j) *= scale;
      for (Index i = k + 1; i < p; ++i) inverse(i, j) -= solved * factor(i, k);
    }
  }
}

}  // namespace longcov
