#include "factor/level.hpp"

#include "support/factor.hpp"

namespace longcov {

Level::Level(const double* lower, Index effects) {
  if (std::all_of(lower, lower + triangle(effects), [](double x) { return x == 0; })) effects = 0;
  for (Matrix* each : {&g_, &root_}) each->resize(effects, effects);
  for_each_cell(effects, [&](Index cell, Index i, Index j) { g_(i, j) = g_(j, i) = lower[cell]; });
  if (!semidefinite_root(lower, root_)) root_.setConstant(kNaN);
  gain_.resize(effects);
}

void Level::forget(Index width) {
  sums_.setZero(width, size());
  effects_.setZero(width - size(), size());
  uncertainty_ = g_;
}

void Level::add(const double* design, Index stride, Rows solved, double sign) {
  for (Index i = 0; i < solved.count; ++i, design += stride) {
    for (Index a = 0; solved.is_observed(i) && a < size(); ++a) {
      double* __restrict sum = &sums_(0, a);
      const double z = sign * design[a], *row = solved[i];
      for (Index j = 0; j < solved.width; ++j) sum[j] += z * row[j];
    }
  }
}

void Level::predict() {
  effects_uncertainty(root_, sums_.topRows(size()), uncertainty_);
  effects_ = sums_.bottomRows(effects_.rows()).lazyProduct(uncertainty_);
}

// A Kalman filter whose state is the effects, and never moves.
void Level::whiten(Rows rows) {
  const Index q = size(), w = rows.width - q;
  double *gain = gain_.data(), *p = uncertainty_.data();
  for (Index i = 0; i < rows.count; ++i) {
    const double* z = rows[i];
    double* __restrict row = rows[i] + q;
    double variance = 1;
    for (Index a = 0; a < q; ++a) {
      gain[a] = 0;
      for (Index b = 0; b < q; ++b) gain[a] += p[a * q + b] * z[b];
      variance += gain[a] * z[a];
      const double* effect = effects_.data() + a * w;
      for (Index j = 0; j < w; ++j) row[j] -= z[a] * effect[j];
    }
    const double root = 1 / std::sqrt(variance);
    for (Index j = 0; j < w; ++j) row[j] *= root;
    for (Index a = 0; a < q; ++a) gain[a] *= root;
    for (Index a = 0; a < q; ++a) {
      double* effect = effects_.data() + a * w;
      for (Index j = 0; j < w; ++j) effect[j] += gain[a] * row[j];
      for (Index b = 0; b < q; ++b) p[a * q + b] -= gain[a] * gain[b];
    }
    rows.variances[i] *= variance;
  }
}

void Level::solve(Rows rows) {
  const Index q = size(), w = rows.width - q;
  for (Index i = 0; i < rows.count; ++i) {
    const double* z = rows[i];
    double* __restrict row = rows[i] + q;
    double spread = 0;
    for (Index a = 0; a < q; ++a) {
      for (Index b = 0; b < q; ++b) spread += z[a] * uncertainty_(b, a) * z[b];
      const double* effect = effects_.data() + a * w;
      for (Index j = 0; j < w; ++j) row[j] -= z[a] * effect[j];
    }
    rows.variances[i] += rows.is_observed(i) ? -spread : spread;
  }
}

Matrix Level::absorb(const Matrix& gram) {
  if (size() == 0) return gram;
  const Index w = gram.rows() - size();
  forget(gram.rows());
  sums_ = gram.leftCols(size());
  predict();
  return gram.bottomRightCorner(w, w) - effects_.lazyProduct(sums_.bottomRows(w).transpose());
}

}  // namespace longcov
