// Barrett's formulas for one first-order antedependence matrix S of order p.
// sd: (p) standard deviations; rho: (p - 1) correlations between neighbours.
#pragma once

#include "markov/series.hpp"

namespace longcov {

// Factors S + nugget I, for its determinant or to solve with it.
void ad1_factor(const double* sd, const double* rho, Index p, double nugget, Series& series);

// The tridiagonal S^-1 -> diagonal: (p), off: (p - 1).
void ad1_inverse(const double* sd, const double* rho, Index p, double* diagonal, double* off);

// S itself -> out: (p, p).
void ad1_covariance(const double* sd, const double* rho, Index p, double* out);

}  // namespace longcov
