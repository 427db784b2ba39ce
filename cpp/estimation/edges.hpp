// The boundaries of the parameter space, where a maximum is no stationary point.
#pragma once

#include "estimation/newton.hpp"

namespace longcov {

// Log-likelihoods that differ by less are the same.
constexpr double kSame = 1e-7;

// Newton's method, with any coordinate that belongs on an edge of its range put there.
// edges: (2, coordinates), NaN where a coordinate has fewer.
Optimum finish(Evaluator& evaluator, Position from, Flags moving, const Matrix& edges,
               const NewtonOptions& options);

}  // namespace longcov
