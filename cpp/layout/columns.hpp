// One pass from the user's rows to what an engine keeps of them.
#pragma once

#include "support/types.hpp"

namespace longcov {

// Any layout of a NumPy matrix, without a copy.
using Strided = Eigen::Map<const Matrix, 0, Eigen::Stride<Eigen::Dynamic, Eigen::Dynamic>>;

// The columns [Q e] of each row, times its root weight: Q = X inverse, e = Y - Q least_squares.
class Columns {
 public:
  // `weights` has one column, or none if all are 1.
  Columns(const Strided& x, const Strided& y, const Strided& weights, Matrix inverse,
          Matrix least_squares);

  Index rows() const { return x_.rows(); }
  Index width() const { return inverse_.cols() + y_.cols(); }

  // Lays out the rows `at`, (count, 4), in lanes, each after its weighted row of `z`.
  // out: (count, z's columns + width, 4).
  void pack(const std::int64_t* at, Index count, const Strided& z, int threads, double* out) const;

  // Adds the sums that engines/step_engine.hpp defines, for the rows from `first` on, to
  // moments: (steps, 3, width, width). `step` and `linked` have an entry for each of `count` rows.
  void add_step_moments(Index first, Index count, const std::int64_t* step, const bool* linked,
                        double* moments) const;

 private:
  // Writes `width` packs for the four rows `at`, and returns their root weights.
  Pack convert(const std::int64_t* at, Pack* out) const;

  Strided x_, y_, weights_;
  Matrix inverse_, least_squares_;
};

}  // namespace longcov
