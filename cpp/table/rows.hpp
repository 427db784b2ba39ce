// Passes over a table's rows: to check them, to sort them, and to orthogonalise the design.
#pragma once

#include "layout/columns.hpp"

namespace longcov {

bool all_finite(const Strided& matrix);

// The rows by subject, and then by each coordinate of time. Ties keep their order.
struct RowOrder {
  // Rows runs[j] to runs[j + 1] are those of subject_of_run[j], which counts from 0.
  RowOrder(const Indices& runs, const Indices& subject_of_run, const Strided& time, int threads);

  Indices starts;  // Subject k has the sorted rows starts[k] to starts[k + 1].
  Indices order;   // The row that comes at each place; empty if none has to move.
};

// Finds the R of [X Y] / sqrt(rows), and the inverse of X's part, from cross-products. Those square
// the condition number, so it returns false unless that is small.
bool factor_by_cross_products(const Strided& x, const Strided& y, int threads, Matrix& factor,
                              Matrix& inverse);

}  // namespace longcov
