#include "layout/columns.hpp"

#include <algorithm>

#include "support/parallel.hpp"

namespace longcov {
namespace {

Pack gather(const Strided& matrix, const std::int64_t* at, Index column) {
  return {matrix(at[0], column), matrix(at[1], column), matrix(at[2], column),
          matrix(at[3], column)};
}

}  // namespace

Columns::Columns(const Strided& x, const Strided& y, const Strided& weights, Matrix inverse,
                 Matrix least_squares)
    : x_(x),
      y_(y),
      weights_(weights),
      inverse_(std::move(inverse)),
      least_squares_(std::move(least_squares)) {
  require(y.rows() == rows() && weights.rows() == rows() && weights.cols() <= 1,
          "x, y and the weights need the same rows");
  require(inverse_.rows() == x.cols() && least_squares_.rows() == inverse_.cols() &&
              least_squares_.cols() == y.cols(),
          "the basis does not match x and y");
}

Pack Columns::convert(const std::int64_t* at, Pack* __restrict out) const {
  const Index rank = inverse_.cols();
  std::fill_n(out, rank, Pack::Zero());
  for (Index j = 0; j < x_.cols(); ++j) {
    const Pack x = gather(x_, at, j);
    for (Index k = 0; k < rank; ++k) out[k] += inverse_(j, k) * x;
  }
  for (Index j = 0; j < y_.cols(); ++j) {
    Pack fitted = Pack::Zero();
    for (Index k = 0; k < rank; ++k) fitted += least_squares_(k, j) * out[k];
    out[rank + j] = gather(y_, at, j) - fitted;
  }
  if (weights_.cols() == 0) return Pack::Ones();
  const Pack root = gather(weights_, at, 0).sqrt();
  for (Index k = 0; k < width(); ++k) out[k] *= root;
  return root;
}

void Columns::pack(const std::int64_t* at, Index count, const Strided& z, int threads,
                   double* out) const {
  constexpr Index kPacksPerTask = 4096;
  const Index stride = z.cols() + width();
  parallel_for((count + kPacksPerTask - 1) / kPacksPerTask, threads, [&] {
    return [&, row = std::vector<Pack>(stride)](Index task) mutable {
      for (Index i = task * kPacksPerTask; i < std::min(count, (task + 1) * kPacksPerTask); ++i) {
        const Pack root = convert(at + kLanes * i, row.data() + z.cols());
        for (Index j = 0; j < z.cols(); ++j) row[j] = root * gather(z, at + kLanes * i, j);
        for (Index j = 0; j < stride; ++j) Pack::Map(out + kLanes * (i * stride + j)) = row[j];
      }
    };
  });
}

void Columns::add_step_moments(Index first, Index count, const std::int64_t* step,
                               const bool* linked, double* moments) const {
  const Index w = width();
  std::vector<Pack> packs(w);
  Vector now = Vector::Zero(w), before(w), change(w);
  for (Index i = 0; i < count; ++i) {
    if (i % kLanes == 0) {
      std::int64_t at[kLanes];
      for (Index lane = 0; lane < kLanes; ++lane) at[lane] = first + std::min(i + lane, count - 1);
      convert(at, packs.data());
    }
    for (Index j = 0; j < w; ++j) {
      before[j] = linked[i] ? now[j] : 0;
      now[j] = packs[j][i % kLanes];
      change[j] = now[j] - before[j];
    }
    // The engine reads the lower triangle alone.
    double* __restrict sums = moments + step[i] * 3 * w * w;
    for (Index j = 0; j < w; ++j, sums += w) {
      const double d = change[j], b = before[j];
      for (Index k = j; k < w; ++k) {
        sums[k] += d * change[k];
        sums[w * w + k] += d * before[k] + b * change[k];
        sums[2 * w * w + k] += b * before[k];
      }
    }
  }
}

}  // namespace longcov
