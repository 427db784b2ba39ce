#include "table/moments.hpp"

#include <algorithm>
#include <cmath>

namespace longcov {

Neighbours::Neighbours(const Strided& residuals, const bool* follows, const Strided& time,
                       Index most) {
  require(time.rows() == residuals.rows(), "all the columns need the same rows");
  double before = 0, after = 0, both = 0;
  for (Index i = 1, taken = 0; i < time.rows() && i / 4 < most && taken < most; ++i) {
    taken += follows[i];
    if (!follows[i] || time.row(i) == time.row(i - 1)) continue;
    later.push_back(i);
    before += residuals.row(i - 1).squaredNorm();
    after += residuals.row(i).squaredNorm();
    both += residuals.row(i).dot(residuals.row(i - 1));
  }
  const double size = std::sqrt(before) * std::sqrt(after);
  if (size > 0) correlation = std::clamp(both / size, -0.9999, 0.9999);
}

double matching_rate(const Vector& gaps, double decay) {
  if (!(gaps.sum() > 0)) return 1;
  double rate = decay / gaps.mean();
  for (Index round = 0; round < 3; ++round) {
    rate *= decay / -std::log((-rate * gaps.array()).exp().mean());
  }
  return rate;
}

VisitMoments::VisitMoments(const Strided& residuals, const bool* follows, const std::int64_t* visit,
                           Index visits) {
  constexpr Index kSubjectsAtOnce = 128;
  require(within(visits - 1, 1 << 12), "there are too many visits");
  products = squares = Matrix::Zero(visits, visits);
  Matrix wide(visits, kSubjectsAtOnce), seen(visits, kSubjectsAtOnce);
  for (Index j = 0; j < residuals.cols(); ++j) {
    for (Index i = 0; i < residuals.rows();) {
      wide.setZero();
      seen.setZero();
      Index count = 0;
      for (; count < kSubjectsAtOnce && i < residuals.rows(); ++count) {
        do {
          require(within(visit[i], visits), "a visit does not exist");
          wide(visit[i], count) = residuals(i, j);
          seen(visit[i], count) = 1;
        } while (++i < residuals.rows() && follows[i]);
      }
      products.noalias() += wide * wide.transpose();
      wide = wide.cwiseAbs2();
      if (seen.sum() == static_cast<double>(visits * count)) {
        squares.colwise() += wide.rowwise().sum().eval();
      } else {
        squares.noalias() += wide * seen.transpose();
        is_complete = false;
      }
    }
  }
  for (Matrix* each : {&products, &squares}) *each /= static_cast<double>(residuals.cols());
}

}  // namespace longcov
