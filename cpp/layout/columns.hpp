// One pass from the user's rows to the columns that an engine keeps of them.
#pragma once

#include <optional>

#include "support/types.hpp"

namespace longcov {

// Any layout of a NumPy matrix, without a copy.
using Strided = Eigen::Map<const Matrix, 0, Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>>;

// Each row's [Z U Q e] times its root weight. Z and U are the designs of the subjects' and the
// clusters' random effects, Q = X inverse, and e = Y - Q least_squares.
struct Columns {
  Strided z, u, x, y;
  Strided weights;  // One column, or none if all are 1.
  // If `inverse` is empty, X and Y are Q and e already.
  Matrix inverse, least_squares;

  void check() const;
  Index rows() const { return x.rows(); }
  Index rank() const { return inverse.size() ? inverse.cols() : x.cols(); }
  // Of [U Q e], the columns whose cross-products an engine returns.
  Index width() const { return u.cols() + rank() + y.cols(); }

  // The first column of [U Q e], if that is the same in all of some rows.
  std::optional<double> intercept(Range some) const;

  // Writes `effects` packs of Z, then `width` packs, for the four rows `at`.
  void convert(const std::int64_t* at, Index effects, Pack* out) const;
  // Writes [U Q e] of consecutive rows as the columns of `out`.
  void convert(Range some, Matrix& out) const;
};

// Calls f(k, values) for each subject, whose rows of [U Q e] lie one after another at `values`.
template <class F>
void for_each_subject(const Columns& columns, const Indices& starts, F f) {
  constexpr Index kRowsAtOnce = 512;
  Matrix converted;
  for (Index k = 0, end = 0; k + 1 < length(starts);) {
    const Index first = starts[k];
    while (end + 1 < length(starts) && starts[end] - first < kRowsAtOnce) ++end;
    columns.convert({first, starts[end]}, converted);
    for (; k < end; ++k) f(k, converted.col(starts[k] - first).data());
  }
}

}  // namespace longcov
