// The types that the whole core shares.
#pragma once

#include <Eigen/Core>
#include <cstdint>
#include <memory>
#include <stdexcept>
#include <vector>

namespace longcov {

using Index = Eigen::Index;
using Matrix = Eigen::MatrixXd;
using Vector = Eigen::VectorXd;
using MatrixView = Eigen::Map<Matrix>;
using ConstMatrixView = Eigen::Map<const Matrix>;
using Indices = std::vector<Index>;

// One value for each of four subjects. Four lanes fill an AVX2 register, or two of SSE2 or NEON.
constexpr Index kLanes = 4;
using Pack = Eigen::Array<double, kLanes, 1>;

inline Eigen::Map<const Pack> load(const double* values) { return Eigen::Map<const Pack>(values); }

// A large read-only array, kept alive for whoever made it.
template <class T>
struct Buffer {
  std::shared_ptr<const T> data;
  Index size = 0;
};

struct Range {
  Index begin = 0;
  Index end = 0;
  Index size() const { return end - begin; }
};

template <class Container>
Index length(const Container& items) {
  return static_cast<Index>(items.size());
}

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

// Subject k has rows starts[k] to starts[k + 1].
inline void require_starts(const Indices& starts, Index rows) {
  require(!starts.empty() && starts.front() == 0 && starts.back() == rows,
          "starts must run from 0 to the number of rows");
  for (Index k = 1; k < length(starts); ++k) {
    require(starts[k] > starts[k - 1], "starts must increase");
  }
}

}  // namespace longcov
