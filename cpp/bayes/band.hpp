// A symmetric band matrix P and, in its place, the factor L of P = L L'.
#pragma once

#include <algorithm>
#include <cmath>

#include "support/types.hpp"

namespace longcov::bayes {

using Numbers = std::vector<double>;

// to += factor * from.
inline void add_multiple(double* to, double factor, const double* from, Index size) {
  for (Index i = 0; i < size; ++i) to[i] += factor * from[i];
}

inline double inner_product(const double* a, const double* b, Index size) {
  double sum = 0;
  for (Index i = 0; i < size; ++i) sum += a[i] * b[i];
  return sum;
}

class Band {
 public:
  // Makes a matrix of zeros, with `reach` diagonals below the main one.
  void reset(Index size, Index reach) {
    size_ = size;
    reach_ = reach;
    cells_.assign((size + 1) * (reach + 1), 0.0);
  }

  Index reach() const { return reach_; }

  // Entry (i, j) is row(i)[j], for i - reach <= j <= i.
  double* row(Index i) { return cells_.data() + (i + 1) * reach_; }
  const double* row(Index i) const { return cells_.data() + (i + 1) * reach_; }

  // The diagonal then holds reciprocals. Unless P is positive definite, some are not finite.
  void factor() {
    for (Index j = 0; j < size_; ++j) {
      double* pivot = row(j);
      pivot[j] =
          1 / std::sqrt(pivot[j] - inner_product(pivot + first(j), pivot + first(j), j - first(j)));
      for (Index i = j + 1; i < std::min(size_, j + reach_ + 1); ++i) {
        double* below = row(i);
        const Index from = first(i);
        below[j] = (below[j] - inner_product(below + from, pivot + from, j - from)) * pivot[j];
      }
    }
  }

  // ln|P|.
  double logdet() const {
    double sum = 0;
    for (Index i = 0; i < size_; ++i) sum -= 2 * std::log(row(i)[i]);
    return sum;
  }

  // Overwrites b with P^-1 b + L'^-1 z, which is N(P^-1 b, P^-1) if z is standard normal. The
  // entries of b lie `stride` apart; a null z counts as zero.
  void solve(double* b, Index stride, const double* z) const {
    for (Index i = 0; i < size_; ++i) {
      double sum = b[i * stride];
      for (Index j = first(i); j < i; ++j) sum -= row(i)[j] * b[j * stride];
      b[i * stride] = sum * row(i)[i];
    }
    for (Index i = 0; z && i < size_; ++i) b[i * stride] += z[i];
    for (Index i = size_ - 1; i >= 0; --i) {
      const double solved = b[i * stride] *= row(i)[i];
      for (Index j = first(i); j < i; ++j) b[j * stride] -= row(i)[j] * solved;
    }
  }

 private:
  Index first(Index i) const { return std::max<Index>(0, i - reach_); }

  Index size_ = 0;
  Index reach_ = 0;
  Numbers cells_;
};

}  // namespace longcov::bayes
