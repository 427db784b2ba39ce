#include "layout/columns.hpp"

#include <algorithm>

namespace longcov {

namespace {

// Four rows of a matrix, a column at a time.
class Lanes {
 public:
  Lanes(const Strided& matrix, const std::int64_t* at) : stride_(matrix.outerStride()) {
    for (Index lane = 0; lane < kLanes; ++lane) offsets_[lane] = at[lane] * matrix.innerStride();
    data_ = matrix.data();
  }
  EIGEN_ALWAYS_INLINE Pack operator[](Index column) const {
    const double* own = data_ + column * stride_;
    return {own[offsets_[0]], own[offsets_[1]], own[offsets_[2]], own[offsets_[3]]};
  }
  EIGEN_ALWAYS_INLINE void copy(Index columns, Pack* out) const {
    for (Index j = 0; j < columns; ++j) out[j] = (*this)[j];
  }

 private:
  const double* data_;
  Index stride_, offsets_[kLanes];
};

}  // namespace

void Columns::check() const {
  for (const Strided* each : {&z, &u, &y, &weights}) {
    require(each->rows() == rows(), "all the columns need the same rows");
  }
  require(weights.cols() <= 1 && y.cols() > 0, "there must be a response, and at most one weight");
  require(!inverse.size() || (inverse.rows() == x.cols() && rank() <= x.cols() &&
                              least_squares.rows() == rank() && least_squares.cols() == y.cols()),
          "the basis does not match x and y");
}

std::optional<double> Columns::intercept(Range some) const {
  if (u.cols() || weights.cols() || !rank() || rank() < x.cols()) return std::nullopt;
  const double first = x(some.begin, 0);
  if (!(x.col(0).segment(some.begin, some.size()).array() == first).all()) return std::nullopt;
  return inverse.size() ? inverse(0, 0) * first : first;
}

void Columns::convert(const std::int64_t* at, Index effects, Pack* __restrict out) const {
  const Index count = rank(), aliased = x.cols() - count;
  Pack *q = out + effects + u.cols(), *e = q + count;
  if (effects) Lanes(z, at).copy(effects, out);
  if (u.cols()) Lanes(u, at).copy(u.cols(), out + effects);
  Lanes(y, at).copy(y.cols(), e);
  const Lanes own(x, at);
  if (!aliased) {
    own.copy(count, q);
    // The inverse is then upper triangular, so X can turn into Q in place, from its last column.
    for (Index k = count - 1; inverse.size() && k >= 0; --k) {
      Pack sum = Pack::Zero();
      for (Index j = 0; j <= k; ++j) sum += inverse(j, k) * q[j];
      q[k] = sum;
    }
  } else {
    std::fill(q, e, Pack::Zero());
    for (Index j = 0; j < x.cols(); ++j) {
      const Pack value = own[j];
      for (Index k = std::max<Index>(j - aliased, 0); k < count; ++k) q[k] += inverse(j, k) * value;
    }
  }
  for (Index j = 0; inverse.size() && j < y.cols(); ++j) {
    Pack fitted = Pack::Zero();
    for (Index k = 0; k < count; ++k) fitted += least_squares(k, j) * q[k];
    e[j] -= fitted;
  }
  if (weights.cols() == 0) return;
  const Pack root = Lanes(weights, at)[0].sqrt();
  for (Index j = 0; j < effects + width(); ++j) out[j] *= root;
}

void Columns::convert(Range some, Matrix& out) const {
  std::vector<Pack> packs(width());
  out.resize(width(), some.size());
  for (Index i = 0; i < some.size(); i += kLanes) {
    std::int64_t at[kLanes];
    for (Index lane = 0; lane < kLanes; ++lane) {
      at[lane] = std::min(some.begin + i + lane, some.end - 1);
    }
    convert(at, 0, packs.data());
    for (Index lane = 0; lane < std::min(kLanes, some.size() - i); ++lane) {
      for (Index j = 0; j < width(); ++j) out(j, i + lane) = packs[j][lane];
    }
  }
}

}  // namespace longcov
