#include "subject/series.hpp"

#include <Eigen/LU>
#include <cmath>

#include "markov/filter.hpp"
#include "support/log_sum.hpp"

namespace longcov {

namespace {

// out = A' x, for x: (d, width).
template <class D>
void move_back(D d, const double* a, const double* x, Index width, double* __restrict out) {
  for (Index r = 0; r < d; ++r) {
    for (Index j = 0; j < width; ++j) {
      double sum = 0;
      for (Index k = 0; k < d; ++k) sum += a[k * d + r] * x[k * width + j];
      out[r * width + j] = sum;
    }
  }
}

// row += factor c' x, for x: (d, width).
template <class D>
void add_product(D d, double factor, const double* c, const double* x, Index width,
                 double* __restrict row) {
  for (Index r = 0; r < d; ++r) {
    for (Index j = 0; j < width; ++j) row[j] += factor * c[r] * x[r * width + j];
  }
}

}  // namespace

void Series::reset(Index order, Index links, double nugget) {
  order_ = order;
  stride_ = 1 + order * order + triangle(order);
  size_ = links;
  nugget_ = nugget;
  model_.resize(links * stride_);
  is_row_.assign(links, true);
}

void Series::set_step(Index i, double variance, double slack, double excess) {
  if (i == 0) slack = 1, excess = 0;
  const double scale = std::sqrt(variance), rho = 1 - slack, fresh = slack * (2 - slack);
  if (order_ == 1) {
    const double entries[] = {scale, rho, fresh};
    std::copy_n(entries, 3, link(i));
    return;
  }
  // A second entry, of no variance but covariance 1 with the first, carries the excess over.
  const double entries[] = {scale, rho, excess, 0, 0, fresh - 2 * rho * excess, 1, 0};
  std::copy_n(entries, 8, link(i));
}

void Series::mark_missed(Index i) {
  is_row_[i] = false;
  --size_;
}

template <class F>
void Series::with_order(F f) const {
  if (order_ == 1) return f(Order<1>{1});
  if (order_ == 2) return f(Order<2>{2});
  f(Order<0>{order_});
}

// Runs from link `first`, and from `state_` unless that is 0. The states go to `kept`, if given.
template <Series::Pass kPass, class D>
void Series::filter(D d, Rows rows, Index first, double* kept) {
  const Index w = rows.width, size = state_size(w);
  if (first == 0) state_.assign(size, 0.0);
  scratch_.resize(size + d * d + w);
  if constexpr (kPass == Pass::kInnovate) gains_.resize(rows.count * (d + 1));
  double *now = state_.data(), *before = scratch_.data(), *product = before + size;
  double* __restrict innovations = product + d * d;
  for (Index i = first, n = first; i < length(is_row_); ++i) {
    const double scale = link(i)[0], *a = link(i) + 1;
    std::swap(now, before);
    double* p = now + d * w;
    move_means(d, a, before, w, now);
    move_covariance(d, a, a + d * d, before + d * w, product, p);
    if (!is_row_[i]) continue;

    const double variance = scale * scale * p[0] + nugget_;
    // A row that is certain tells nothing, as one that was not observed. It cannot be whitened.
    const bool tells = rows.is_observed(n) && (variance != 0 || kPass == Pass::kWhiten);
    const double precision = !tells ? 0 : variance > 0 ? 1 / variance : kNaN;
    const double root = kPass == Pass::kInnovate ? 1
                        : kPass == Pass::kWhiten ? std::sqrt(precision)
                                                 : std::sqrt(variance);
    rows.variances[n] = variance + 0 * precision;  // NaN if it must be positive, and is not.
    double* __restrict row = rows[n];
    for (Index j = 0; j < w; ++j) {
      innovations[j] = kPass == Pass::kColour ? root * row[j] : row[j] - scale * now[j];
      row[j] = kPass == Pass::kColour ? innovations[j] + scale * now[j] : root * innovations[j];
    }
    if constexpr (kPass == Pass::kInnovate) {
      for (Index r = 0; r < d; ++r) gains_[n * (d + 1) + r] = scale * p[r];
      gains_[n * (d + 1) + d] = precision;
    }
    if (tells) observe(d, scale, precision, nugget_ * precision, innovations, w, now, p);
    if (kept) std::copy_n(now, size, kept + n * size);
    ++n;
  }
  if (now != state_.data()) std::copy_n(now, size, state_.data());
}

// The backward pass of Durbin and Koopman's smoother, from the innovations and their variances.
template <class D>
void Series::smooth(D d, Rows rows, double* kept) {
  const Index w = rows.width, size = state_size(w);
  state_.assign(size, 0.0);
  scratch_.resize(size + d * d + d);
  double *now = state_.data(), *next = scratch_.data(), *product = next + size;
  double* spread = product + d * d;
  for (Index i = length(is_row_) - 1, n = rows.count - 1; i >= 0; --i) {
    const double scale = link(i)[0], *a = link(i) + 1;
    double* information = now + d * w;
    if (is_row_[i]) {
      if (kept) std::copy_n(now, size, kept + n * size);
      const double *c = &gains_[n * (d + 1)], precision = c[d];
      double* row = rows[n];
      add_product(d, -1, c, now, w, row);
      move_means(d, information, c, 1, spread);
      double explained = 0;
      for (Index r = 0; r < d; ++r) explained += c[r] * spread[r];
      if (rows.is_observed(n)) {
        const double diagonal = rows.variances[n] = precision * (1 + precision * explained);
        for (Index j = 0; j < w; ++j) now[j] += scale * (row[j] *= precision);
        for (Index r = 0; r < d; ++r) {
          information[r] -= scale * precision * spread[r];
          information[r * d] -= scale * precision * spread[r];
        }
        information[0] += scale * scale * diagonal;
      } else {
        rows.variances[n] -= explained;
      }
      --n;
    }
    move_back(d, a, now, w, next);
    move_means(d, information, a, d, product);
    move_back(d, a, product, d, next + d * w);
    std::swap(now, next);
  }
}

// With no noise, a state of one entry is the row before, and no filter has to carry it.
void Series::whiten_steps(Rows rows) {
  gains_.resize(2 * size_);
  double *phi = gains_.data(), *root = phi + size_;
  for (Index i = 0; i < size_; ++i) rows.variances[i] = link(i)[0] * link(i)[0] * link(i)[2];
  for (Index i = 1; i < size_; ++i) phi[i] = link(i)[1] * link(i)[0] / link(i - 1)[0];
  for (Index i = 0; i < size_; ++i) root[i] = 1 / std::sqrt(rows.variances[i]);
  for (Index i = 0; i < size_; ++i) rows.variances[i] += 0 * root[i];  // NaN unless positive.
  for (Index j = 0; j < rows.width; ++j) {
    for (Index i = size_ - 1; i > 0; --i)
      rows[i][j] = root[i] * (rows[i][j] - phi[i] * rows[i - 1][j]);
    rows[0][j] *= root[0];
  }
}

void Series::whiten(Rows rows) {
  if (order_ == 1 && nugget_ == 0 && size_ == length(is_row_)) return whiten_steps(rows);
  with_order([&](auto d) { filter<Pass::kWhiten>(d, rows, 0, nullptr); });
}

void Series::colour(Rows rows) {
  with_order([&](auto d) { filter<Pass::kColour>(d, rows, 0, nullptr); });
}

void Series::solve(Rows rows) {
  with_order([&](auto d) {
    filter<Pass::kInnovate>(d, rows, 0, nullptr);
    smooth(d, rows, nullptr);
  });
}

// A row's covariance with a later state is its own with the state, moved on by each A. So one sum
// carries the rows so far forwards, and another the later ones backwards.
void Series::multiply(Rows rows) {
  const Index w = rows.width, size = state_size(w);
  with_order([&](auto d) {
    state_.assign(size, 0.0);
    scratch_.resize(size + d * d + rows.count * w);
    gains_.resize(rows.count * d);
    double *now = state_.data(), *other = scratch_.data(), *product = other + size;
    double* given = product + d * d;
    std::copy_n(rows.values, rows.count * w, given);
    Index n = 0;
    for (Index i = 0; i < length(is_row_); ++i) {
      const double scale = link(i)[0], *a = link(i) + 1;
      std::swap(now, other);
      move_means(d, a, other, w, now);
      move_covariance(d, a, a + d * d, other + d * w, product, now + d * w);
      if (!is_row_[i]) continue;
      double* row = rows[n];
      for (Index r = 0; r < d; ++r) {
        const double c = gains_[n * d + r] = scale * now[d * w + r];
        for (Index j = 0; j < w; ++j) now[r * w + j] += c * row[j];
      }
      for (Index j = 0; j < w; ++j) row[j] = nugget_ * row[j] + scale * now[j];
      ++n;
    }
    std::fill_n(now, d * w, 0.0);
    for (Index i = length(is_row_) - 1; i >= 0; --i) {
      if (is_row_[i]) {
        --n;
        add_product(d, 1, &gains_[n * d], now, w, rows[n]);
        for (Index j = 0; j < w; ++j) now[j] += link(i)[0] * given[n * w + j];
      }
      move_back(d, link(i) + 1, now, w, other);
      std::swap(now, other);
    }
  });
}

Matrix Series::whitened(Rows innovations, Index first) const {
  Matrix white = innovations.matrix().rightCols(innovations.count - first);
  for (Index n = 0; n < white.cols(); ++n) {
    white.col(n) *= std::sqrt(gains_[(first + n) * (order_ + 1) + order_]);
  }
  return white;
}

Matrix Series::prepare_edits(Rows rows) {
  require(size_ == length(is_row_), "a series with missed visits cannot be edited");
  for (Matrix* each : {&forwards_, &backwards_}) each->resize(state_size(rows.width), size_);
  filter<Pass::kInnovate>(Order<0>{order_}, rows, 0, forwards_.data());
  white_ = whitened(rows, 0);
  smooth(Order<0>{order_}, rows, backwards_.data());
  return white_ * white_.transpose();
}

Matrix Series::change(Range replaced, Series& window, Index first, Rows window_rows) const {
  const Index d = order_, w = white_.rows(), size = state_size(w);
  require(window.order_ == d && window.size_ == length(window.is_row_) &&
              within(first, window.size_ + 1) && within(replaced.end, size_ + 1) &&
              within(replaced.begin, replaced.end + 1) && (first > 0 || replaced.begin == 0),
          "a window does not fit its series");
  window.state_.assign(size, 0.0);
  if (replaced.begin > 0) std::copy_n(&forwards_(0, replaced.begin - 1), size, &window.state_[0]);
  window.filter<Pass::kInnovate>(Order<0>{d}, window_rows, first, nullptr);
  const Matrix gained = window.whitened(window_rows, first);
  const Matrix lost = white_.middleCols(replaced.begin, replaced.size());
  Matrix change = gained * gained.transpose() - lost * lost.transpose();
  if (replaced.end == size_ || replaced.end == 0) return change;

  // The later rows see the edit only through the state, whose means move by m and whose P by D.
  // With r and N from the smoother and s = r - N m, their sum gains
  //   m' N m - m' r - r' m - s' D (I + N D)^-1 s.
  const Vector moved =
      ConstMatrixView(&window.state_[0], size, 1) - forwards_.col(replaced.end - 1);
  const double* back = &backwards_(0, replaced.end - 1);
  const Matrix m = ConstMatrixView(moved.data(), w, d), r = ConstMatrixView(back, w, d);
  const Matrix spread = ConstMatrixView(moved.data() + d * w, d, d);
  const Matrix information = ConstMatrixView(back + d * w, d, d), s = r - m * information;
  const Matrix inverse = Matrix(Matrix::Identity(d, d) + information * spread).inverse();
  change -= m * s.transpose() + r * m.transpose() + Matrix(s * spread) * inverse * s.transpose();
  return change;
}

}  // namespace longcov
