#include "likelihood/profile.hpp"

#include "support/factor.hpp"

namespace longcov {

Profiler::Profiler(Index rank, Index responses, double rows, bool reml)
    : rank_(rank),
      responses_(responses),
      dof_(reml ? rows - static_cast<double>(rank) : rows),
      reml_(reml),
      factor_(rank + responses, rank + responses),
      inverse_(rank + responses, rank + responses),
      scale_factor_(responses, responses),
      scale_inverse_(responses, responses),
      residual_(responses, responses),
      contrast_(rank + responses, responses),
      spread_(rank + responses, rank + responses) {}

void Profiler::set_contrast(const double* coefficients) {
  contrast_.topRows(rank_) = -ConstMatrixView(coefficients, responses_, rank_).transpose();
  contrast_.bottomRows(responses_).setIdentity();
}

double Profiler::factor_scale(const double* scale) {
  for_each_cell(responses_, [&](Index cell, Index i, Index j) {
    scale_factor_(i, j) = scale ? scale[cell] : residual_(i, j) / dof_;
  });
  const double logdet = cholesky(scale_factor_);
  invert_lower(scale_factor_, scale_inverse_);
  return logdet;
}

void Profiler::hold(const double* scale, const double* coefficients) {
  has_coefficients_ = true;
  set_contrast(coefficients);
  factor_scale(scale);
}

double Profiler::deviance(double logdet, const double* gram, const double* scale,
                          const double* coefficients) {
  constexpr double kLogTwoPi = 1.8378770664093453;
  const Index r = responses_, width = rank_ + r;
  factor_ = ConstMatrixView(gram, width, width);
  has_coefficients_ = coefficients != nullptr;
  double mean_logdet = 0;
  if (coefficients) {
    set_contrast(coefficients);
    applied_ = factor_.lazyProduct(contrast_);
    residual_ = contrast_.transpose().lazyProduct(applied_);
  } else {
    // With gram = L L', the last r rows and columns of L are a factor of R.
    mean_logdet = cholesky(factor_, rank_);
    for_each_cell(r, [&](Index, Index i, Index j) {
      const auto row = [&](Index k) { return factor_.row(rank_ + k).segment(rank_, j + 1); };
      residual_(j, i) = residual_(i, j) = row(i).dot(row(j));
    });
  }
  const double scale_logdet = factor_scale(scale);
  const double squares = scale_inverse_.lazyProduct(residual_).cwiseProduct(scale_inverse_).sum();
  // Multiplying by 0 under ML keeps the NaN of a gram that is not positive definite.
  const double each = dof_ * kLogTwoPi + logdet + (reml_ ? 1 : 0) * mean_logdet;
  return static_cast<double>(r) * each + dof_ * scale_logdet + squares;
}

void Profiler::best_scale(double* out) const {
  MatrixView(out, responses_, responses_) = residual_ / dof_;
}

void Profiler::mean(double* coefficients, double* covariance) {
  // Row by row, L^-1 holds a factor of XX^-1, then a multiple of [-coefficients' I].
  invert_lower(factor_, inverse_);
  const auto root = inverse_.topLeftCorner(rank_, rank_);
  const auto best = factor_.bottomLeftCorner(responses_, rank_).lazyProduct(root);
  contrast_.topRows(rank_) = -best.transpose();
  contrast_.bottomRows(responses_).setIdentity();
  if (coefficients) MatrixView(coefficients, responses_, rank_) = best;
  if (covariance) set_product(MatrixView(covariance, rank_, rank_), root.transpose(), root);
}

void Profiler::gradient_matrix(double* a) {
  if (!has_coefficients_) mean(nullptr, nullptr);
  const Index used = responses_ + (reml_ ? rank_ : 0);
  spread_.topRows(responses_) = scale_inverse_.lazyProduct(contrast_.transpose());
  if (reml_) spread_.bottomRows(rank_) = std::sqrt(responses_) * inverse_.topRows(rank_);
  const auto rows = spread_.topRows(used);
  set_product(MatrixView(a, rows.cols(), rows.cols()), rows.transpose(), rows);
}

void Profiler::add_scale_gradient(double* out) const {
  const Matrix precision = scale_inverse_.transpose() * scale_inverse_;
  const Matrix slope = dof_ * precision - precision * residual_ * precision;
  for_each_cell(responses_,
                [&](Index cell, Index i, Index j) { out[cell] += (i == j ? 1 : 2) * slope(i, j); });
}

void Profiler::coefficient_gradient(double* out) const {
  MatrixView(out, responses_, rank_) =
      scale_inverse_.transpose() * scale_inverse_ * applied_.topRows(rank_).transpose();
}

}  // namespace longcov
