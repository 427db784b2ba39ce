// The log-density of the responses at any mean, and its gradient in the parameters and in the mean.
//
// It is the likelihood of the residuals under a mean with no columns. So it runs on the model's own
// layouts and tapes, whose engines are opened to take new residuals at each evaluation.
#pragma once

#include "engines/cluster_engine.hpp"
#include "likelihood/likelihood.hpp"

namespace longcov {

// What all of a density's callers share.
struct DensityModel {
  Objective objective;  // The model's own, by maximum likelihood.
  std::vector<std::shared_ptr<const Layout>> layouts;
  Columns columns;  // They have no X.
  ClusterEffects clusters;
  Indices places;  // Where each row is in a mean; empty if they are in order.

  void check() const;
  Index values() const { return columns.y.size(); }
  // Roughly the multiplications in one evaluation.
  double cost() const { return objective.likelihood->cost() + 10 * static_cast<double>(values()); }
};

// One caller's memory for evaluations.
class Density {
 public:
  Density(const DensityModel& model, int threads);

  // mean: (rows, responses). The gradient, unless it is null, is in the point and then in the mean,
  // one response after another. Outside the parameter space, or at a mean that is not finite, the
  // density is minus infinity and the gradient NaN.
  double evaluate(const double* point, const double* mean, double* gradient);

  Evaluator& evaluator() { return *evaluator_; }

 private:
  bool is_plain() const { return model_.places.empty() && !roots_.size(); }
  // Calls f(row, its place in a mean, its root weight).
  template <class F>
  void for_each_row(F f) const;

  const DensityModel& model_;
  std::vector<std::unique_ptr<OpenEngine>> engines_;
  Objective objective_;
  std::optional<Evaluator> evaluator_;
  Vector roots_;
  Matrix responses_, residuals_, slopes_;  // (responses, rows)
};

}  // namespace longcov
