// The two searches for a maximum: a quasi-Newton method to get near, and Newton's to finish.
// Coordinates are of order 1, and stay within the objective's limits.
#pragma once

#include "estimation/curvature.hpp"
#include "likelihood/likelihood.hpp"

namespace longcov {

using Flags = Eigen::Array<bool, Eigen::Dynamic, 1>;

// Newton's method stops when a step would add less than this to the log-likelihood.
constexpr double kPolishedGain = 1e-13;
// A point is a maximum if a step would add less than this, and no direction curves upwards.
constexpr double kConvergedGain = 1e-6;

struct Position {
  Vector point, gradient;
  double llf = 0;
  double scale = 1;  // The best factor on the variances there, for one response.
  Index steps = 0;
};

Position position_at(Evaluator& evaluator, Vector point, bool profiled);

// Limited-memory BFGS. If `root` is not empty, root root' is a guess of the inverse information.
// It stops when a step promises less than `enough`.
Position quasi_newton(Evaluator& evaluator, Position from, bool profiled, const Matrix& root,
                      double enough = kPolishedGain);

struct NewtonOptions {
  // The coordinate that is the logarithm of the only variance, whose curvature is known.
  std::optional<Index> log_scale;
  // Gives the information at a point, in place of differences of the gradient.
  std::function<Matrix(const Vector& point)> information;
  double enough = kPolishedGain;
  Index most_steps = 60;
};

struct Optimum : Position {
  Flags moving;         // The coordinates that are neither held nor resting on a limit.
  Curvature curvature;  // Over those.
  double gain = 0;      // What a further step promised.
};

// Minus the Hessian in the `moving` coordinates, from differences of the gradient.
Matrix observed_information(Evaluator& evaluator, const Position& at, const Flags& moving,
                            std::optional<Index> log_scale);

Optimum newton(Evaluator& evaluator, Position from, Flags moving, const NewtonOptions& options);

}  // namespace longcov
