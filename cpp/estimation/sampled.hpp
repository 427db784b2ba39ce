// A search of a large table, which begins on a sample of its subjects.
#pragma once

#include "estimation/newton.hpp"

namespace longcov {

// As quasi_newton, from `start`. The sample's maximum and curvature save most of the steps.
Position search_by_sample(Evaluator& evaluator, const Vector& start, bool profiled, int threads);

}  // namespace longcov
