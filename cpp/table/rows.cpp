#include "table/rows.hpp"

#include <algorithm>
#include <numeric>

#include "support/factor.hpp"
#include "support/parallel.hpp"

namespace longcov {

namespace {

// Starting a thread takes as long as copying this many values.
constexpr Index kCopiesPerThread = 150'000;

int threads_to_copy(Index values, int threads) {
  return static_cast<int>(std::min<Index>(threads, 1 + values / kCopiesPerThread));
}

// The lower triangle of C'C, with C = [X Y]. Fixed shares, summed in order, give the same bits on
// any number of threads.
Matrix cross_products(const Strided& x, const Strided& y, int threads) {
  constexpr Index kRowsAtOnce = 256, kNarrow = 16, kMostShares = 32, kMostCells = 1 << 22;
  const Index width = x.cols() + y.cols(), blocks = (x.rows() + kRowsAtOnce - 1) / kRowsAtOnce;
  const Index shares =
      std::clamp<Index>(std::min(blocks / 16, kMostCells / (width * width + 1)), 1, kMostShares);
  std::vector<Matrix> sums(shares, Matrix::Zero(width, width));
  parallel_for(shares, threads_to_copy(x.rows() * width * (1 + width / 8), threads), [&] {
    return [&, block = Matrix()](Index share) mutable {
      for (Index b = blocks * share / shares; b < blocks * (share + 1) / shares; ++b) {
        const Index first = b * kRowsAtOnce, rows = std::min(kRowsAtOnce, x.rows() - first);
        block.resize(rows, width);
        for (Index j = 0; j < width; ++j) {
          const Strided& own = j < x.cols() ? x : y;
          const Index column = j < x.cols() ? j : j - x.cols();
          if (own.innerStride() == 1) {
            std::copy_n(own.data() + column * own.outerStride() + first, rows, &block(0, j));
          } else {
            block.col(j) = own.col(column).segment(first, rows);
          }
        }
        if (width > kNarrow) {
          sums[share].selfadjointView<Eigen::Lower>().rankUpdate(block.transpose());
          continue;
        }
        for_each_cell(width, [&](Index, Index i, Index j) {
          sums[share](i, j) += block.col(i).dot(block.col(j));
        });
      }
    };
  });
  for (Index share = 1; share < shares; ++share) sums[0] += sums[share];
  return std::move(sums[0]);
}

}  // namespace

bool all_finite(const Strided& matrix) {
  for (Index j = 0; j < matrix.cols(); ++j) {
    const ConstMatrixView column(matrix.data() + j * matrix.outerStride(), matrix.rows(), 1);
    // Zero times any finite number is zero.
    if (matrix.innerStride() == 1 ? (0 * column).sum() != 0 : !matrix.col(j).allFinite()) {
      return false;
    }
  }
  return true;
}

RowOrder::RowOrder(const Indices& runs, const Indices& subject_of_run, const Strided& time,
                   int threads) {
  const Index count = length(subject_of_run);
  require_starts(runs, time.rows());
  require(runs[0] == 0 && length(runs) == count + 1 && time.cols(),
          "a run lacks a subject or a time");
  require_within(subject_of_run, count, "subjects must count from 0");
  const auto precedes = [&](Index a, Index b) {
    for (Index j = 0; j < time.cols(); ++j) {
      if (time(a, j) != time(b, j)) return time(a, j) < time(b, j);
    }
    return false;
  };
  bool is_sorted = true;
  for (Index j = 0; j < count && is_sorted; ++j) {
    is_sorted = subject_of_run[j] == j;
    for (Index i = runs[j] + 1; i < runs[j + 1] && is_sorted; ++i) {
      is_sorted = time(i - 1, 0) < time(i, 0) || !precedes(i, i - 1);
    }
  }
  if (is_sorted) {
    starts = runs;
    return;
  }

  require(all_finite(time), "times must be finite");
  const Index subjects = 1 + *std::max_element(subject_of_run.begin(), subject_of_run.end());
  starts.assign(subjects + 1, 0);
  for (Index j = 0; j < count; ++j) starts[subject_of_run[j] + 1] += runs[j + 1] - runs[j];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  order.resize(time.rows());
  Indices next = starts;
  for (Index j = 0; j < count; ++j) {
    for (Index i = runs[j]; i < runs[j + 1]; ++i) order[next[subject_of_run[j]]++] = i;
  }
  parallel_for(subjects, threads_to_copy(4 * time.rows(), threads), [&] {
    return [&](Index k) {
      const auto first = order.begin() + starts[k], last = order.begin() + starts[k + 1];
      if (std::is_sorted(first, last, precedes)) return;
      std::sort(first, last,
                [&](Index a, Index b) { return precedes(a, b) || (a < b && !precedes(b, a)); });
    };
  });
}

bool factor_by_cross_products(const Strided& x, const Strided& y, int threads, Matrix& factor,
                              Matrix& inverse) {
  constexpr double kWellConditioned = 1e-5;
  require(x.rows() == y.rows(), "all the columns need the same rows");
  Matrix lower = cross_products(x, y, threads);
  const Index width = lower.rows(), p = x.cols();
  const Vector sizes = lower.diagonal().cwiseSqrt();
  for_each_cell(width, [&](Index, Index i, Index j) { lower(i, j) /= sizes[i] * sizes[j]; });
  if (!lower.allFinite() || !std::isfinite(cholesky(lower))) return false;
  Matrix inverted(width, width);
  invert_lower(lower, inverted);
  // The inverse's trace bounds the reciprocal of the least eigenvalue.
  if (!(inverted.squaredNorm() * kWellConditioned < 1)) return false;
  const Vector scales = sizes / std::sqrt(static_cast<double>(x.rows()));
  factor.setZero(width, width);
  inverse.setZero(p, p);
  for_each_cell(width, [&](Index, Index i, Index j) {
    factor(j, i) = lower(i, j) * scales[i];
    if (i < p) inverse(j, i) = inverted(i, j) / scales[j];
  });
  return true;
}

}  // namespace longcov
