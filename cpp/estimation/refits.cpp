#include "estimation/refits.hpp"

#include <numeric>

#include "support/parallel.hpp"

namespace longcov {

namespace {

// A search for another maximum stops this near its end, unless it has passed the first.
constexpr double kWorthFinishing = 1e-3;

using RowMajorView =
    Eigen::Map<Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>>;

Objective objective_of(const Refits& refits, Columns columns, Index number, int threads) {
  if (refits.responses) {
    const Index rows = columns.rows();
    new (&columns.y) Strided(refits.responses + number * rows, rows, 1, {rows, 1});
  }
  const double* own = refits.frequencies ? refits.frequencies + number * refits.units : nullptr;
  const Indices* left_out = refits.left_out.empty() ? nullptr : &refits.left_out[number];
  const bool by_cluster = refits.clusters.effects > 0;
  Engines engines;
  for (const auto& layout : refits.layouts) {
    if (by_cluster || !left_out) {
      engines.push_back(layout->fill(columns, by_cluster ? nullptr : own, threads));
      continue;
    }
    Indices some;
    for (Index k : *left_out) {
      if (layout->subjects.begin <= k && k < layout->subjects.end) some.push_back(k);
    }
    const auto& whole = refits.objective.likelihood->local.engines[engines.size()];
    engines.push_back(some.empty() ? whole : layout->without(some, *whole, columns, threads));
  }
  if (by_cluster) {
    std::vector<double> kept(left_out ? refits.clusters.clusters : 0, 1.0);
    for (Index j = 0; left_out && j < length(*left_out); ++j) kept[(*left_out)[j]] = 0;
    engines = {cluster_engine(std::move(engines), refits.clusters, left_out ? kept.data() : own)};
  }

  auto likelihood = std::make_shared<Likelihood>(*refits.objective.likelihood);
  likelihood->local = Chunks(std::move(engines), likelihood->local.inputs, likelihood->local.width);
  likelihood->rows = refits.rows[number];
  Objective objective = refits.objective;
  objective.likelihood = std::move(likelihood);
  return objective;
}

Position search(const Refits& refits, Evaluator& evaluator) {
  const auto from = [&](Index start, const Matrix& root) {
    const Position first = position_at(evaluator, refits.starts.col(start), refits.profiled);
    return quasi_newton(evaluator, first, refits.profiled, root);
  };
  Position best = from(0, refits.root);
  if (refits.extra_searches == 0) return best;
  const Index count = refits.starts.cols();
  Vector values(count);
  evaluator.evaluate(refits.starts.data(), {1, count}, {values.data(), nullptr, refits.profiled});
  Indices ranked(count - 1);
  std::iota(ranked.begin(), ranked.end(), 1);
  std::stable_sort(ranked.begin(), ranked.end(),
                   [&](Index a, Index b) { return values[a] > values[b]; });
  for (Index j = 0; j < std::min(refits.extra_searches, count - 1); ++j) {
    Position other = from(ranked[j], Matrix());
    if (other.llf > best.llf + kConvergedGain / 10) best = std::move(other);
  }
  return best;
}

void write_derivatives(Evaluator& evaluator, const Vector& point, const Matrix& root, double* out) {
  constexpr double kStep = 1e-4;
  const Index k = root.cols(), rank = evaluator.objective.likelihood->rank;
  const Vector lengths = root.cwiseAbs().colwise().maxCoeff().transpose() / kStep;
  const Matrix steps = root * lengths.cwiseInverse().asDiagonal();
  Matrix points(point.size(), 2 * k), covariances(rank * rank, 2 * k);
  points << steps.colwise() + point, (-steps).colwise() + point;
  Vector values(2 * k);
  Request request{values.data()};
  request.covariance = covariances.data();
  evaluator.evaluate(points.data(), {0, 2 * k}, request);
  MatrixView(out, rank * rank, k) =
      (covariances.leftCols(k) - covariances.rightCols(k)) * (lengths / 2).asDiagonal();
}

void refit_one(const Refits& refits, const Columns& columns, Index number, int threads,
               const RefitResults& results) {
  const Objective objective = objective_of(refits, columns, number, threads);
  const Index k = objective.size(), rank = objective.likelihood->rank;
  Evaluator evaluator(objective, threads);
  evaluator.scale = refits.scales[number];
  NewtonOptions options;
  options.log_scale = refits.log_scale;
  options.most_steps = 20;
  const auto finished = [&](const Position& near) {
    if (refits.profiled) evaluator.scale *= near.scale;
    Optimum found = finish(evaluator, near, Flags::Constant(k, true), refits.edges, options);
    found.steps += near.steps;
    return found;
  };
  Optimum top = finished(search(refits, evaluator));
  for (Index j = 0; j < refits.further.cols() && !top.moving.all(); ++j) {
    const Position first = position_at(evaluator, refits.further.col(j), refits.profiled);
    const Position other = quasi_newton(evaluator, first, refits.profiled, {}, kWorthFinishing);
    if (other.llf > top.llf + kSame) {
      top = finished(quasi_newton(evaluator, other, refits.profiled, {}));
    }
  }

  const Matrix own = top.curvature.root();
  const bool is_sound = std::isfinite(top.llf) && top.gain < kConvergedGain &&
                        own.cols() == top.moving.count() && top.curvature.is_maximum();
  MatrixView(results.figures + 5 * number, 5, 1) << top.llf, evaluator.scale,
      static_cast<double>(top.steps), static_cast<double>(evaluator.evaluations), is_sound;
  MatrixView(results.point + number * k, k, 1) = top.point;
  if (!is_sound) return;
  MatrixView(results.gradient + number * k, k, 1) = top.gradient;
  MatrixView(results.resting + number * k, k, 1) = (!top.moving).cast<double>();
  RowMajorView root(results.root + number * k * k, k, k);
  root.setZero();
  for (Index j = 0, kept = 0; j < k; ++j) {
    if (top.moving[j]) root.row(j).head(own.cols()) = own.row(kept++);
  }
  double llf;
  Request request{&llf};
  request.mean = results.mean + number * rank;
  request.covariance = results.covariance + number * rank * rank;
  evaluator.evaluate(top.point.data(), {0, 1}, request);
  if (!results.derivatives) return;
  double* derivatives = results.derivatives + number * k * rank * rank;
  std::fill_n(derivatives, k * rank * rank, 0.0);
  if (own.cols() > 0)
    write_derivatives(evaluator, top.point, root.leftCols(own.cols()), derivatives);
}

}  // namespace

void refit(const Refits& refits, const Columns& columns, int threads, const RefitResults& results) {
  // A few large refits share their own work instead.
  const bool apart = refits.count >= threads;
  parallel_for(refits.count, apart ? threads : 1, [&] {
    return [&](Index number) { refit_one(refits, columns, number, apart ? 1 : threads, results); };
  });
}

}  // namespace longcov
