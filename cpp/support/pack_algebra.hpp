// Small matrix products on packs: four subjects at once, one in each lane.
#pragma once

#include <algorithm>

#include "support/read_ahead.hpp"

namespace longcov {

// A row-major matrix of packs.
class PackMatrix {
 public:
  PackMatrix(Index rows, Index columns) : columns_(columns), packs_(rows * columns) {}
  Pack* operator[](Index row) { return packs_.data() + row * columns_; }
  const Pack* operator[](Index row) const { return packs_.data() + row * columns_; }
  Index columns() const { return columns_; }
  void set_zero() { std::fill(packs_.begin(), packs_.end(), Pack::Zero()); }

 private:
  Index columns_;
  std::vector<Pack> packs_;
};

// Products are formed in tiles of this many columns, whose sums stay in registers.
constexpr Index kTile = 3;

constexpr Index whole_tiles(Index columns) { return (columns + kTile - 1) / kTile * kTile; }

// Adds the sum of weight[i] e[i] e[i]' to the lower triangle of `gram`, lane by lane. Row i is the
// `width` packs at e + i * stride. `gram` has whole_tiles(width) rows and columns.
inline void add_cross_products(const Pack* e, Index stride, Index width, const Pack* weight,
                               Index rows, PackMatrix& gram, ReadAhead ahead = {}) {
  // A last, partial tile repeats its last column; nothing reads those sums.
  const auto clamped = [width](Index column) { return std::min(column, width - 1); };
  for (Index a = 0; a < width; a += kTile) {
    for (Index b = 0; b <= a; b += kTile) {
      const Index left[] = {a, clamped(a + 1), clamped(a + 2)};
      const Index right[] = {b, clamped(b + 1), clamped(b + 2)};
      Pack sum[kTile][kTile];
      for (Index j = 0; j < kTile; ++j) {
        for (Index k = 0; k < kTile; ++k) sum[j][k] = gram[a + j][b + k];
      }
      for (Index i = 0; i < rows; ++i) {
        ahead.step();
        const Pack* row = e + i * stride;
        for (Index j = 0; j < kTile; ++j) {
          const Pack weighted = weight[i] * row[left[j]];
          for (Index k = 0; k < kTile; ++k) sum[j][k] += weighted * row[right[k]];
        }
      }
      for (Index j = 0; j < kTile; ++j) {
        for (Index k = 0; k < kTile; ++k) gram[a + j][b + k] = sum[j][k];
      }
    }
  }
}

// out = A x, for a symmetric A that all lanes share. A has whole_tiles(width) columns, and `out` as
// many packs.
inline void multiply(const PackMatrix& a, const Pack* x, Index width, Pack* out) {
  for (Index first = 0; first < width; first += kTile) {
    Pack sum[kTile];
    for (Index j = 0; j < kTile; ++j) sum[j] = a[0][first + j] * x[0];
    for (Index k = 1; k < width; ++k) {
      for (Index j = 0; j < kTile; ++j) sum[j] += a[k][first + j] * x[k];
    }
    for (Index j = 0; j < kTile; ++j) out[first + j] = sum[j];
  }
}

inline Pack dot(const Pack* x, const Pack* y, Index count) {
  Pack sum = Pack::Zero();
  for (Index j = 0; j < count; ++j) sum += x[j] * y[j];
  return sum;
}

}  // namespace longcov
