#include "markov/series.hpp"

#include <cmath>

namespace longcov {

void Series::append(const Link<double>& link, double nugget) {
  const auto step = markov_step<true, true>(link, nugget);
  const double multiplier = rows_.empty() ? 0 : step.off / rows_.back().pivot;
  rows_.push_back({step.phi, multiplier, step.diagonal - multiplier * step.off});
}

double Series::logdet() const {
  double sum = 0;
  for (const Row& row : rows_) sum += std::log(row.pivot);
  return sum;
}

// L^-1 T values.
void Series::innovations(double* values, Index width) const {
  MatrixView columns(values, width, length(rows_));
  for (Index i = length(rows_) - 1; i > 0; --i) columns.col(i) -= rows_[i].phi * columns.col(i - 1);
  for (Index i = 1; i < length(rows_); ++i) {
    columns.col(i) -= rows_[i].multiplier * columns.col(i - 1);
  }
}

void Series::whiten(double* values, Index width) const {
  innovations(values, width);
  MatrixView columns(values, width, length(rows_));
  for (Index i = 0; i < length(rows_); ++i) columns.col(i) /= std::sqrt(rows_[i].pivot);
}

void Series::colour(double* values, Index width) const {
  MatrixView columns(values, width, length(rows_));
  for (Index i = 0; i < length(rows_); ++i) columns.col(i) *= std::sqrt(rows_[i].pivot);
  for (Index i = length(rows_) - 1; i > 0; --i) {
    columns.col(i) += rows_[i].multiplier * columns.col(i - 1);
  }
  for (Index i = 1; i < length(rows_); ++i) columns.col(i) += rows_[i].phi * columns.col(i - 1);
}

void Series::solve(double* values) const {
  const Index last = length(rows_) - 1;
  innovations(values, 1);
  for (Index i = 0; i <= last; ++i) values[i] /= rows_[i].pivot;
  for (Index i = last; i > 0; --i) values[i - 1] -= rows_[i].multiplier * values[i];
  for (Index i = 1; i <= last; ++i) values[i - 1] -= rows_[i].phi * values[i];
}

// A Kalman filter whose state, the random effects, never moves.
void whiten_random_effects(const Indices& starts, const double* z, const Matrix& g, double* values,
                           Index width) {
  const ConstMatrixView designs(z, g.rows(), starts.back());
  MatrixView columns(values, width, starts.back());
  Matrix uncertainty = g, estimate(width, g.rows());
  Vector gain(g.rows());
  for (Index k = 0; k + 1 < length(starts); ++k) {
    uncertainty = g;
    estimate.setZero();
    for (Index i = starts[k]; i < starts[k + 1]; ++i) {
      gain = uncertainty.lazyProduct(designs.col(i));
      const double deviation = std::sqrt(1 + gain.dot(designs.col(i)));
      gain /= deviation;
      columns.col(i) = (columns.col(i) - estimate.lazyProduct(designs.col(i))) / deviation;
      estimate += columns.col(i).lazyProduct(gain.transpose());
      uncertainty -= gain.lazyProduct(gain.transpose());
    }
  }
}

}  // namespace longcov
