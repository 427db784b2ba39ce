#include "estimation/newton.hpp"

#include <deque>

namespace longcov {

namespace {

// A longer step could leap over the maximum onto a plateau, such as that of no correlation.
constexpr double kLongestStep = 2, kFirstStep = 0.5;
constexpr double kPolishedStep = 2e-7;
constexpr double kManyRows = 5000;
constexpr Index kFew = 4, kMemory = 30, kMostQuasiNewtonSteps = 1000, kMostIdleSteps = 5;

double longest(const Vector& step) { return step.size() ? step.cwiseAbs().maxCoeff() : 0; }

// The coordinates that are not pressing against a limit.
Flags inward(const Objective& objective, const Position& at) {
  return !(at.gradient.array() > 0)
              .select(at.point.array() >= objective.upper.array(),
                      at.point.array() <= objective.lower.array());
}

// Shortens `step` until it goes uphill, to within rounding error; or lengthens it while the slope
// holds up. Returns false, and leaves `at` alone, if no length will do.
bool advance(Evaluator& evaluator, Position& at, const Vector& step, bool profiled, bool may_grow) {
  const Objective& objective = evaluator.objective;
  const double noise = 1e-14 * (std::abs(at.llf) + objective.likelihood->rows);
  const double slope = at.gradient.dot(step), most = kLongestStep / longest(step);
  const auto trial = [&](double length) {
    const Vector point = at.point + length * step;
    return position_at(evaluator, point.cwiseMax(objective.lower).cwiseMin(objective.upper),
                       profiled);
  };
  double length = std::min(1.0, most);
  for (Index tries = 0; tries < 14; ++tries) {
    Position reached = trial(length);
    const double rise = reached.llf - at.llf;
    if (!(rise > -noise)) {
      // The top of the parabola with this value, within bounds.
      const double top = slope * length / (2 * (slope * length - rise));
      length *= std::isfinite(rise) ? std::clamp(top, 0.1, 0.5) : 0.3;
      continue;
    }
    while (may_grow && tries == 0 && length < most && reached.gradient.dot(step) > 0.9 * slope) {
      Position further = trial(length = std::min(4 * length, most));
      if (!(further.llf > reached.llf - noise)) break;
      reached = std::move(further);
    }
    reached.steps = at.steps + 1;
    at = std::move(reached);
    return true;
  }
  return false;
}

// Row j of minus the Hessian for each j in `rows`, from a step each way; or forwards alone.
Matrix differences(Evaluator& evaluator, const Position& at, const Indices& rows,
                   const Vector& steps, bool central) {
  const Index size = at.point.size(), count = length(rows), total = (central ? 2 : 1) * count;
  Matrix points = at.point.replicate(1, total), gradients(size, total), found(size, count);
  for (Index j = 0; j < total; ++j)
    points(rows[j % count], j) += (j < count ? 1 : -1) * steps[j % count];
  Vector values(total);
  evaluator.evaluate(points.data(), {0, total}, {values.data(), gradients.data()});
  for (Index j = 0; j < count; ++j) {
    // Beside the edge of the parameter space, one side has to do.
    const bool above = gradients.col(j).allFinite();
    const bool below = central && gradients.col(count + j).allFinite();
    found.col(j) = below ? Vector(gradients.col(count + j)) : at.gradient;
    found.col(j) -= above || !below ? Vector(gradients.col(j)) : at.gradient;
    found.col(j) /= steps[j] * (above && below ? 2 : 1);
  }
  return found;
}

Indices where(const Flags& flags) {
  Indices found;
  for (Index j = 0; j < flags.size(); ++j) {
    if (flags[j]) found.push_back(j);
  }
  return found;
}

}  // namespace

Position position_at(Evaluator& evaluator, Vector point, bool profiled) {
  Position at{std::move(point), Vector(evaluator.objective.size())};
  double* scale = evaluator.objective.likelihood->responses == 1 ? &at.scale : nullptr;
  evaluator.evaluate(at.point.data(), {0, 1}, {&at.llf, at.gradient.data(), profiled, scale});
  if (!at.gradient.allFinite()) at.llf = -std::numeric_limits<double>::infinity();
  return at;
}

Position quasi_newton(Evaluator& evaluator, Position at, bool profiled, const Matrix& root,
                      double enough) {
  struct Secant {
    Vector step, change;  // Of the point, and of minus the gradient.
    double product, share;
  };
  std::deque<Secant> secants;
  Index idle = 0;  // Steps in a row that gained next to nothing, as beside a kink.
  while (std::isfinite(at.llf) && at.steps < kMostQuasiNewtonSteps && idle < kMostIdleSteps) {
    const Vector free = inward(evaluator.objective, at).cast<double>();
    Vector step = at.gradient.cwiseProduct(free);
    for (auto each = secants.rbegin(); each != secants.rend(); ++each) {
      each->share = each->step.dot(step) / each->product;
      step -= each->share * each->change;
    }
    if (root.size()) {
      step = root * (root.transpose() * step);
    } else if (secants.empty()) {
      // In a large table, a row informs each coordinate by about a quarter.
      const double rows = evaluator.objective.likelihood->rows;
      step *= std::min(kFirstStep / longest(step), 4 / (rows > kManyRows ? rows : std::sqrt(rows)));
    } else {
      step *= secants.back().product / secants.back().change.squaredNorm();
    }
    for (const Secant& each : secants) {
      step += (each.share - each.change.dot(step) / each.product) * each.step;
    }
    step = step.cwiseProduct(free);
    // Among few coordinates, the secants soon foretell the step that Newton's method would take.
    const double least = kPolishedStep / (at.point.size() <= kFew ? 2 : 20);
    if (!(at.gradient.dot(step) > enough / 4) || longest(step) < least) break;

    const Position before = at;
    if (!advance(evaluator, at, step, profiled, true)) break;
    idle = at.llf < before.llf + kConvergedGain / 1000 ? idle + 1 : 0;
    Secant secant{at.point - before.point, (before.gradient - at.gradient).cwiseProduct(free), 0,
                  0};
    secant.product = secant.step.dot(secant.change);
    if (secant.product > 1e-10 * secant.step.norm() * secant.change.norm()) {
      if (length(secants) == kMemory) secants.pop_front();
      secants.push_back(std::move(secant));
    } else if (!(at.llf > before.llf + kPolishedGain)) {
      break;
    }
  }
  return at;
}

Matrix observed_information(Evaluator& evaluator, const Position& at, const Flags& moving,
                            std::optional<Index> log_scale) {
  // Central differences of the exact gradient then err by about 1e-8 from either cause.
  constexpr double kCentralStep = 1e-4, kForwardStep = 3e-7;
  // Past this many multiplications in each, half the evaluations are worth an error of 1e-6.
  constexpr double kCostly = 1e6, kWellCurved = 1e-3;
  const Likelihood& likelihood = *evaluator.objective.likelihood;
  Flags differenced = moving;
  if (log_scale) differenced[*log_scale] = false;
  const Indices rows = where(differenced), kept = where(moving);

  const auto information = [&](const Vector& steps, bool central) {
    Matrix whole = Matrix::Zero(moving.size(), moving.size());
    whole(Eigen::all, rows) = differences(evaluator, at, rows, steps, central);
    if (log_scale) {
      // Along s = ln(variance) the log-likelihood is c - (dof s + Q exp(-s)) / 2.
      const double dof = likelihood.rows - static_cast<double>(likelihood.reml * likelihood.rank);
      whole.col(*log_scale) = whole.row(*log_scale).transpose().eval();
      whole(*log_scale, *log_scale) = at.gradient[*log_scale] + dof / 2;
    }
    return whole;
  };
  const auto symmetric = [&](const Matrix& whole) -> Matrix {
    return Matrix((whole + whole.transpose()) / 2)(kept, kept);
  };
  const Index count = length(rows);
  if (likelihood.cost() > kCostly) {
    const Matrix forward = symmetric(information(Vector::Constant(count, kForwardStep), false));
    if (Curvature(forward).least() * static_cast<double>(count) > kWellCurved) return forward;
  }
  Vector steps = Vector::Constant(count, kCentralStep);
  Matrix whole = information(steps, true);
  // Near a singular matrix the likelihood bends within the step, far more than the rows explain.
  for (Index round = 0; round < 3 && whole.allFinite(); ++round) {
    const Vector bend = Vector(whole.diagonal())(rows).cwiseAbs() / (10 * likelihood.rows);
    const Vector shorter = kCentralStep * bend.cwiseMax(1).cwiseSqrt().cwiseInverse();
    if (!(3 * shorter.array() < steps.array()).any()) break;
    whole = information(steps = steps.cwiseMin(shorter), true);
  }
  return symmetric(whole);
}

Optimum newton(Evaluator& evaluator, Position from, Flags moving, const NewtonOptions& options) {
  Optimum at{std::move(from), std::move(moving), {}};
  at.steps = 0;
  for (double last_gain = std::numeric_limits<double>::infinity();; last_gain = at.gain) {
    at.moving = at.moving && inward(evaluator.objective, at);
    const Indices kept = where(at.moving);
    at.curvature = Curvature(
        options.information ? Matrix(options.information(at.point)(kept, kept))
                            : observed_information(evaluator, at, at.moving, options.log_scale));
    Vector own, step = Vector::Zero(at.point.size());
    at.gain = at.curvature.step(at.gradient(kept), own);
    step(kept) = own;
    // Once a maximum is reached, a gain that stops shrinking is rounding error.
    const bool is_stuck = longest(step) < kPolishedStep || at.gain > last_gain / 4;
    const bool is_polished = at.gain < options.enough || (at.gain < kConvergedGain && is_stuck);
    if ((is_polished && at.curvature.is_maximum()) || at.steps >= options.most_steps ||
        !std::isfinite(at.llf) || !advance(evaluator, at, step, false, false)) {
      return at;
    }
  }
}

}  // namespace longcov
