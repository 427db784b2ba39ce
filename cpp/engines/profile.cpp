#include "engines/profile.hpp"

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
      white_(responses, responses),
      spread_(rank + responses, rank + responses) {}

// With gram = L L', the last r rows and columns of L are a factor of R.
double Profiler::deviance(double logdet, const double* gram, const double* scale, double* residual,
                          double* a) {
  constexpr double kLogTwoPi = 1.8378770664093453;
  const Index width = rank_ + responses_;
  const double r = static_cast<double>(responses_);
  factor_ = ConstMatrixView(gram, width, width);
  const double gram_logdet = cholesky(factor_);
  auto root = factor_.bottomRightCorner(responses_, responses_);
  root.triangularView<Eigen::StrictlyUpper>().setZero();
  MatrixView cross(residual, responses_, responses_);
  cross = root.lazyProduct(root.transpose());

  if (scale) {
    scale_factor_ = ConstMatrixView(scale, responses_, responses_);
  } else {
    scale_factor_ = cross / dof_;
  }
  const double scale_logdet = cholesky(scale_factor_);
  invert_lower(scale_factor_, scale_inverse_);
  white_ = scale_inverse_.lazyProduct(root);
  const double mean_logdet = gram_logdet - 2 * root.diagonal().array().log().sum();

  if (a) {
    // Row by row, L^-1 holds a factor of XX^-1, then root^-1 [-coefficients' I].
    invert_lower(factor_, inverse_);
    spread_.topRows(rank_) = (reml_ ? std::sqrt(r) : 0.0) * inverse_.topRows(rank_);
    spread_.bottomRows(responses_) = white_.lazyProduct(inverse_.bottomRows(responses_));
    inverse_.noalias() = spread_.transpose() * spread_;
    MatrixView(a, width, width) = inverse_;
  }
  // Multiplying by 0 under ML keeps the NaN of a gram that is not positive definite.
  return dof_ * (r * kLogTwoPi + scale_logdet) + r * (logdet + (reml_ ? 1 : 0) * mean_logdet) +
         white_.squaredNorm();
}

}  // namespace longcov
