// Moments of residuals, (rows, responses), from which structures take their starting values.
// `follows` says whether the row before is the same subject's.
#pragma once

#include "layout/columns.hpp"

namespace longcov {

struct Neighbours {
  // Takes the first `most` rows that follow one at another time.
  Neighbours(const Strided& residuals, const bool* follows, const Strided& time, Index most);

  Indices later;
  double correlation = 0;
};

// The rate at which exp(-rate gap) has the mean exp(-decay), or 1 if there are no gaps.
double matching_rate(const Vector& gaps, double decay);

// For each pair of visits (u, v), sums over the subjects seen at both: of the residual at u times
// that at v, and of the square of that at u. Responses are averaged.
struct VisitMoments {
  VisitMoments(const Strided& residuals, const bool* follows, const std::int64_t* visit,
               Index visits);

  Matrix products, squares;
  bool is_complete = true;
};

}  // namespace longcov
