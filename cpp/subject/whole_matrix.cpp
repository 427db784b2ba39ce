#include "subject/whole_matrix.hpp"

#include "support/factor.hpp"

namespace longcov {

namespace {

// C^-1, where C C' = V; NaN unless V is positive definite.
Matrix inverse_root(Matrix v) {
  Matrix inverse = Matrix::Constant(v.rows(), v.cols(), kNaN);
  if (!std::isnan(cholesky(v))) invert_lower(v, inverse);
  return inverse;
}

}  // namespace

double* WholeMatrix::reset(Index size) {
  size_ = size;
  task_ = Task::kNone;
  entries_.resize(triangle(size));
  variances_.setZero(size);
  return entries_.data();
}

bool WholeMatrix::is_new(Task task) { return std::exchange(task_, task) != task; }

Matrix WholeMatrix::whole() const {
  Matrix v(size_, size_);
  for_each_cell(size_, [&](Index cell, Index i, Index j) { v(i, j) = v(j, i) = entries_[cell]; });
  return v;
}

void WholeMatrix::apply(Rows rows) {
  given_ = rows.matrix();
  set_product(rows.matrix(), given_, operator_.transpose());
  std::copy_n(variances_.data(), size_, rows.variances);
}

void WholeMatrix::whiten(Rows rows) {
  if (is_new(Task::kWhiten)) {
    operator_ = inverse_root(whole());
    variances_ = operator_.diagonal().cwiseAbs2().cwiseInverse();
  }
  apply(rows);
}

void WholeMatrix::colour(Rows rows) {
  if (is_new(Task::kColour)) {
    operator_ = whole();
    if (!std::isnan(cholesky(operator_))) {
      operator_.triangularView<Eigen::StrictlyUpper>().setZero();
    } else if (!semidefinite_root(entries_.data(), operator_)) {
      operator_.setConstant(kNaN);
    }
    variances_ = operator_.diagonal().cwiseAbs2();
  }
  apply(rows);
}

void WholeMatrix::multiply(Rows rows) {
  if (is_new(Task::kMultiply)) operator_ = whole();
  apply(rows);
}

void WholeMatrix::solve(Rows rows) {
  bool is_same = !is_new(Task::kSolve);
  observed_.resize(size_);
  for (Index i = 0; i < size_; ++i) {
    is_same &= std::exchange(observed_[i], rows.is_observed(i)) == rows.is_observed(i);
  }
  if (is_same) return apply(rows);

  const Matrix v = whole();
  Indices seen;  // As in a filter, a row that is certain tells nothing.
  for (Index i = 0; i < size_; ++i) {
    if (observed_[i] && v(i, i) != 0) seen.push_back(i);
  }
  const Matrix inverse = inverse_root(v(seen, seen));
  Matrix white = inverse * Matrix(v(seen, Eigen::all));
  for (Index k = 0; k < length(seen); ++k) white.col(seen[k]) = -inverse.col(k);
  operator_.setZero(size_, size_);
  operator_(Eigen::all, seen) = Matrix(-white.transpose() * inverse);
  for (Index i = 0; i < size_; ++i) {
    const double explained = white.col(i).squaredNorm();
    variances_[i] = observed_[i] ? explained : v(i, i) - explained;
    if (!observed_[i]) operator_(i, i) = 1;
  }
  apply(rows);
}

}  // namespace longcov
