#include "markov/ad1.hpp"

namespace longcov {
namespace {

// As a product, 1 - rho^2 keeps its digits at both ends of the range.
double one_minus_square(double rho) { return (1 - rho) * (1 + rho); }

}  // namespace

void ad1_factor(const double* sd, const double* rho, Index p, double nugget, Series& series) {
  series.clear();
  series.append({sd[0] * sd[0], 1, 0, 1, 0}, nugget);
  for (Index i = 1; i < p; ++i) {
    series.append({sd[i] * sd[i], sd[i] / sd[i - 1], rho[i - 1], one_minus_square(rho[i - 1]), 0},
                  nugget);
  }
}

// Barrett's diagonal, (1 - a^2 b^2) / ((1 - a^2)(1 - b^2)) for the correlations a before and b
// after, is written as the sum 1 / (1 - a^2) + b^2 / (1 - b^2), in which nothing cancels.
void ad1_inverse(const double* sd, const double* rho, Index p, double* diagonal, double* off) {
  double before = 1;
  for (Index i = 0; i + 1 < p; ++i) {
    const double after = 1 / one_minus_square(rho[i]);
    diagonal[i] = (before + rho[i] * rho[i] * after) / (sd[i] * sd[i]);
    off[i] = -rho[i] * after / (sd[i] * sd[i + 1]);
    before = after;
  }
  diagonal[p - 1] = before / (sd[p - 1] * sd[p - 1]);
}

void ad1_covariance(const double* sd, const double* rho, Index p, double* out) {
  MatrixView covariance(out, p, p);
  for (Index j = 0; j < p; ++j) {
    covariance(j, j) = sd[j] * sd[j];
    double correlation = 1;
    for (Index i = j + 1; i < p; ++i) {
      correlation *= rho[i - 1];
      covariance(j, i) = covariance(i, j) = sd[i] * sd[j] * correlation;
    }
  }
}

}  // namespace longcov
