// One step of a first-order antedependent series, and its derivatives. T is a double or a Pack.
//
// Let T be unit lower bidiagonal, with -phi below the diagonal. Then T V T' is diagonal for a
// Markov series (Barrett), and tridiagonal once a nugget or an excess is added. Its L D L' gives
// ln|V| and the whitening in O(p), and loses nothing as rho -> 1 or the nugget -> 0.
#pragma once

#include <Eigen/Core>

namespace longcov {

// How a row hangs on the row before it. A first row has rho = 0, fresh = 1 and no excess.
template <class T>
struct Link {
  T variance;
  T ratio;   // This row's standard deviation over that of the row before.
  T rho;     // The factor by which correlations with all earlier rows shrink.
  T fresh;   // 1 - rho^2, found without cancellation.
  T excess;  // The correlation with the row before, less rho. It is 0 for a Markov series.
};

// A link from its slack, 1 - rho, which is what stays accurate as rho -> 1.
template <class T>
Link<T> link_from_slack(const T& variance, const T& ratio, const T& slack, const T& excess) {
  return {variance, ratio, 1 - slack, slack * (2 - slack), excess};
}

// A row of T and of T V T'.
template <class T>
struct Step {
  T phi;
  T diagonal;
  T off;
};

// `nugget` and `excess` say which terms can be other than zero, so that the rest cost nothing.
template <bool kNugget, bool kExcess, class T>
EIGEN_ALWAYS_INLINE Step<T> markov_step(const Link<T>& link, double nugget) {
  Step<T> step{link.rho * link.ratio, link.variance * link.fresh, 0 * link.rho};
  if constexpr (kExcess) {
    step.diagonal -= 2 * link.variance * link.rho * link.excess;
    step.off = link.excess * link.variance / link.ratio;
  }
  if constexpr (kNugget) {
    step.diagonal += nugget * (1 + step.phi * step.phi);
    step.off -= nugget * step.phi;
  }
  return step;
}

// Derivatives of some function in what a step is made from.
template <class T>
struct LinkSlopes {
  T variance;   // With the ratio held.
  T log_ratio;  // Half of this goes to ln(variance), and minus half to that of the row before.
  T slack;
  T excess;
  T nugget;
};

// The chain rule through markov_step: `given` holds the derivatives in phi, diagonal and off.
template <bool kNugget, bool kExcess, class T>
EIGEN_ALWAYS_INLINE LinkSlopes<T> markov_step_slopes(const Link<T>& link, double nugget,
                                                     const Step<T>& given) {
  const T phi = link.rho * link.ratio;
  const T zero = 0 * phi;
  T in_phi = given.phi, in_nugget = zero;
  if constexpr (kNugget) {
    in_phi += nugget * (2 * phi * given.diagonal - given.off);
    in_nugget = given.diagonal * (1 + phi * phi) - given.off * phi;
  }
  const T in_fresh = given.diagonal * link.variance;
  LinkSlopes<T> slopes{given.diagonal * link.fresh, in_phi * phi,
                       2 * link.rho * in_fresh - in_phi * link.ratio, zero, in_nugget};
  if constexpr (kExcess) {
    const T in_product = given.off / link.ratio;  // The product of excess and variance.
    slopes.variance += link.excess * (in_product - 2 * link.rho * given.diagonal);
    slopes.log_ratio -= in_product * link.excess * link.variance;
    slopes.slack += 2 * in_fresh * link.excess;
    slopes.excess = in_product * link.variance - 2 * link.rho * in_fresh;
  }
  return slopes;
}

}  // namespace longcov
