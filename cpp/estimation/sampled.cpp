#include "estimation/sampled.hpp"

namespace longcov {

namespace {

// The sample takes one block in so many, and needs this many rows.
constexpr Index kLeastStride = 12;
constexpr double kLeastRows = 3000, kEnoughRows = 100'000;
// A sample that leaves a coordinate a larger standard error might lead to another maximum.
constexpr double kVague = 0.15;

}  // namespace

Position search_by_sample(Evaluator& evaluator, const Vector& start, bool profiled, int threads) {
  const Likelihood& whole = *evaluator.objective.likelihood;
  const auto from = [&](const Vector& point, const Matrix& root) {
    return quasi_newton(evaluator, position_at(evaluator, point, profiled), profiled, root);
  };
  const Index size = start.size();
  const auto stride = std::max(kLeastStride, static_cast<Index>(whole.rows / kEnoughRows));
  // Along one coordinate the secants do as well; among many, the curvature costs too much.
  if (whole.remote || whole.responses > 1 || size - profiled < 2 || size > 2 * stride ||
      whole.rows < kLeastRows * kLeastStride) {
    return from(start, {});
  }
  auto part = std::make_shared<Likelihood>(whole);
  part->rows = part->local.thin(stride);
  if (!(part->rows > kLeastRows / 2) || part->local.cost > whole.local.cost / 4) {
    return from(start, {});
  }

  Objective objective = evaluator.objective;
  objective.likelihood = part;
  Evaluator sample(objective, threads);
  sample.scale = evaluator.scale;
  sample.heartbeat = evaluator.heartbeat;
  const Position top = quasi_newton(sample, position_at(sample, start, profiled), profiled, {},
                                    /*enough=*/1e-2);
  if (profiled) sample.scale *= top.scale;
  const Curvature curvature(observed_information(sample, top, Flags::Constant(size, true), {}));
  const Matrix root = curvature.root();
  if (!std::isfinite(top.llf) || !curvature.is_maximum() || root.cols() < size ||
      root.rowwise().norm().maxCoeff() > kVague) {
    return from(start, {});
  }
  Position found = from(top.point, root * std::sqrt(part->rows / whole.rows));
  return std::isfinite(found.llf) ? found : from(start, {});
}

}  // namespace longcov
