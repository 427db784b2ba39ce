#include "likelihood/density.hpp"

#include "support/log_sum.hpp"

namespace longcov {

void DensityModel::check() const {
  const Likelihood& likelihood = *objective.likelihood;
  require(!likelihood.reml && !likelihood.remote, "a density needs ML, and the rows");
  require(!columns.x.cols() && !columns.inverse.size() &&
              columns.y.cols() == likelihood.responses && columns.u.cols() == clusters.effects,
          "the columns do not match the likelihood");
  require(places.empty() || length(places) == columns.rows(), "each row needs a place");
  require_within(places, columns.rows(), "a place does not exist");
}

Density::Density(const DensityModel& model, int threads)
    : model_(model),
      objective_(model.objective),
      roots_(model.columns.weights.reshaped().cwiseSqrt()),
      responses_(model.columns.y.transpose()),
      residuals_(responses_),
      slopes_(responses_) {
  Engines engines;
  for (const auto& layout : model.layouts) {
    engines.push_back(engines_.emplace_back(layout->open(model.columns))->engine());
  }
  if (model.clusters.effects) engines = {cluster_engine(engines, model.clusters, nullptr)};
  auto likelihood = std::make_shared<Likelihood>(*objective_.likelihood);
  likelihood->rank = 0;
  likelihood->local = Chunks(engines, likelihood->program->outputs(), likelihood->responses);
  objective_.likelihood = likelihood;
  evaluator_.emplace(objective_, threads);
}

template <class F>
void Density::for_each_row(F f) const {
  const Index rows = responses_.cols(), *places = model_.places.data();
  if (is_plain()) {
    for (Index i = 0; i < rows; ++i) f(i, i, 1.0);
    return;
  }
  for (Index i = 0; i < rows; ++i) {
    f(i, model_.places.empty() ? i : places[i], roots_.size() ? roots_[i] : 1.0);
  }
}

double Density::evaluate(const double* point, const double* mean, double* gradient) {
  const Index r = responses_.rows(), rows = responses_.cols();
  const double* y = responses_.data();
  double *e = residuals_.data(), *slopes = slopes_.data();
  for (Index j = 0; j < r; ++j) {
    for_each_row([=](Index i, Index place, double root) {
      e[i * r + j] = root * (y[i * r + j] - mean[place * r + j]);
    });
  }
  for (auto& engine : engines_) engine->load(e);

  // Coefficients are given, though there are none, since residuals of 0 have nothing to profile.
  double llf, none = 0;
  Request request{&llf, gradient};
  request.coefficients = &none;
  evaluator_->evaluate(point, {0, 1}, request);
  if (!gradient) return llf;

  double* in_mean = gradient + objective_.size();
  if (!std::isfinite(llf)) {
    std::fill_n(in_mean, r * rows, kNaN);
    return llf;
  }
  const bool is_direct = r == 1 && is_plain();
  for (const auto& engine : engines_) engine->write_slopes(e, is_direct ? in_mean : slopes);
  for (Index j = 0; !is_direct && j < r; ++j, in_mean += rows) {
    for_each_row(
        [=](Index i, Index place, double root) { in_mean[place] = root * slopes[i * r + j]; });
  }
  return llf;
}

}  // namespace longcov
