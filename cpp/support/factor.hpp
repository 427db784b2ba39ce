// Dense factorisations that work in the caller's memory.
#pragma once

#include <Eigen/Cholesky>
#include <cmath>
#include <utility>

#include "support/log_sum.hpp"

namespace longcov {

// Below this order, plain loops beat Eigen's blocked routines, which pack their operands first.
constexpr Index kSmallMatrix = 32;

// Overwrites the lower triangle of V with L, where V = L L'. Returns the logarithm of the
// determinant of V's first `counted` rows and columns, by default all; NaN unless V is positive
// definite.
inline double cholesky(Eigen::Ref<Matrix> v, Index counted = -1) {
  const Index p = v.rows();
  if (counted < 0) counted = p;
  if (p >= kSmallMatrix) {
    const Eigen::LLT<Eigen::Ref<Matrix>> factor(v);
    return factor.info() == Eigen::Success ? 2 * v.diagonal().head(counted).array().log().sum()
                                           : kNaN;
  }
  double logdet = 0, product = 1;
  for (Index j = 0; j < p; ++j) {
    if (!(v(j, j) > 0)) return kNaN;
    if (j < counted) {
      // One logarithm serves for as many pivots as their product can hold.
      if (!(1e-100 < product && product < 1e100)) logdet += std::log(std::exchange(product, 1));
      product *= v(j, j);
    }
    const double scale = 1 / std::sqrt(v(j, j));
    for (Index i = j; i < p; ++i) v(i, j) *= scale;
    for (Index k = j + 1; k < p; ++k) {
      const double factor = v(k, j);
      for (Index i = k; i < p; ++i) v(i, k) -= factor * v(i, j);
    }
  }
  return logdet + std::log(product);
}

// Finds F with F F' = G, from G's lower triangle row by row, by Cholesky's method, in which a pivot
// that is zero to rounding leaves a zero column. Returns false unless G is positive semidefinite.
inline bool semidefinite_root(const double* g, Matrix& factor) {
  constexpr double kRounding = 1e-14;
  const auto entry = [g](Index i, Index j) { return g[triangle(i) + j]; };
  factor.setZero();
  for (Index i = 0; i < factor.rows(); ++i) {
    for (Index j = 0; j <= i; ++j) {
      double left = entry(i, j);
      for (Index k = 0; k < j; ++k) left -= factor(i, k) * factor(j, k);
      const double size = std::sqrt(entry(i, i) * entry(j, j));
      if (i == j && left > kRounding * size) {
        factor(i, i) = std::sqrt(left);
      } else if (i > j && factor(j, j) > 0) {
        factor(i, j) = left / factor(j, j);
      } else if (!(std::abs(left) <= std::sqrt(kRounding) * size)) {
        return false;
      }
    }
  }
  return true;
}

// out = a b. Small products skip Eigen's packing.
template <class Out, class A, class B>
void set_product(Out&& out, const A& a, const B& b) {
  if (a.cols() <= 6) {
    out.noalias() = a.lazyProduct(b);
  } else {
    out.noalias() = a * b;
  }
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

// For random effects whose covariance is F F' and whose columns have the information S: finds their
// covariance given the rows, F K^-1 F' with K = I + F' S F, and returns ln|K|. F may be singular.
inline double effects_uncertainty(const Matrix& root, const Eigen::Ref<const Matrix>& information,
                                  Matrix& uncertainty) {
  uncertainty = information.lazyProduct(root);
  Matrix k = root.transpose().lazyProduct(uncertainty);
  k.diagonal().array() += 1;
  const double logdet = cholesky(k);
  invert_lower(k, uncertainty);
  k = uncertainty.lazyProduct(root.transpose());
  uncertainty = k.transpose().lazyProduct(k);
  return logdet;
}

}  // namespace longcov
