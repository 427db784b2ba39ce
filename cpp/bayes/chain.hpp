// One chain of the Gibbs sampler of Cepeda-Cuervo and Nunez-Anton (2007).
//
// With residuals e_j at visit j and E_j at its predecessors, over the m_j subjects not yet gone,
//   beta        ~ N(P^-1 (shift + sum X' Sigma^-1 y), P^-1),  P = precision + sum X' Sigma^-1 X
//   phi_j       ~ N(P^-1 (shift + E_j'e_j / sigma_j^2), P^-1), P = precision + E_j'E_j / sigma_j^2
//   1/sigma_j^2 ~ Gamma(shape + m_j / 2, rate + |e_j - E_j phi_j|^2 / 2).
// beta is drawn with the gaps integrated out, and then the residuals in the gaps. So a missed visit
// needs no covariates, and does not hold beta back.
#pragma once

#include "bayes/random.hpp"
#include "bayes/whitener.hpp"

namespace longcov::bayes {

// Independent priors; zeros are flat.
struct Priors {
  Numbers precision, shift;  // Of each coefficient in a draw; shift is precision times mean.
  Numbers shape, rate;       // Of each 1 / sigma_j^2.
};

class Chain {
 public:
  // The study and the priors must outlive the chain.
  Chain(const Study& study, const Priors& priors, const double* start, std::uint64_t seed);

  // Draws every parameter once. After a numerical failure, the draws are not finite.
  const Numbers& sweep();

 private:
  void draw_mean();
  void draw_covariance();
  void add_products(const Pattern& pattern);
  void add_residuals(Index visits);
  void draw_regression(Index visit, Index subjects);
  void draw_coefficients(Index first, Index count);

  const Study& study_;
  const Priors& priors_;
  Random random_;
  Whitener whitener_;
  Numbers draw_, block_, residuals_, noise_, gram_;
  Band products_;   // The sum of e e'.
  Band precision_;  // Of the coefficients being drawn.
};

}  // namespace longcov::bayes
