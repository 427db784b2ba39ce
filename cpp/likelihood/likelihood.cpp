#include "likelihood/likelihood.hpp"

#include "support/factor.hpp"

namespace longcov {

namespace {

constexpr double kWorkPerHeartbeat = 2e8;
constexpr Index kMostRemoteNumbers = 4'000'000;

}  // namespace

void Likelihood::check() const {
  require(program && within(rank, 1 << 20) && within(responses - 1, 1 << 10),
          "a size is impossible");
  const auto is_inside = [&](Index first, Index order) {
    return within(order, 1 << 10) && within(first, program->outputs() - triangle(order) + 1);
  };
  require(responses == 1 || is_inside(first_response, responses),
          "a matrix lies outside the inputs");
  for (const auto& [first, order] : semidefinite) {
    require(is_inside(first, order), "a matrix lies outside the inputs");
  }
}

void Objective::check() const {
  require(likelihood && front && upper.size() == size() && front->inputs() == size() + 1 &&
              front->outputs() == likelihood->program->inputs(),
          "the front does not match the limits and the likelihood");
}

Evaluator::Evaluator(const Objective& given, int threads)
    : objective(given),
      likelihood_(*given.likelihood),
      local_(likelihood_.local, threads),
      sums_(likelihood_.remote ? *likelihood_.remote : local_) {
  for (const auto& each : likelihood_.semidefinite) roots_.emplace_back(each.second, each.second);
}

void Evaluator::evaluate(const double* points, Range some, const Request& request) {
  const Index numbers =
      likelihood_.program->outputs() + likelihood_.local.width * likelihood_.local.width;
  const Index together =
      likelihood_.remote ? std::max<Index>(kMostRemoteNumbers / numbers / 8, 1) : 1;
  for (Index first = some.begin; first < some.end; first += together) {
    evaluate_together(points, {first, std::min(first + together, some.end)}, request);
    if (heartbeat && (work_ += likelihood_.cost() + 1000) > kWorkPerHeartbeat) {
      work_ = 0;
      heartbeat();
    }
  }
  evaluations += some.size();
}

// Runs both programs, and returns whether the point lies in the parameter space so far.
bool Evaluator::place(const double* point, Item& item, double* inputs) {
  const Index size = objective.size(), stored = likelihood_.program->inputs();
  for (Index j = 0; j < size; ++j) {
    if (!(objective.lower[j] <= point[j] && point[j] <= objective.upper[j])) return false;
  }
  *std::copy_n(point, size, item.front.inputs()) = scale;
  item.front.forward(item.program.inputs());
  if (!ConstMatrixView(item.program.inputs(), stored, 1).allFinite()) return false;
  item.program.forward(inputs);
  for (Index j = 0; j < length(roots_); ++j) {
    if (!semidefinite_root(inputs + likelihood_.semidefinite[j].first, roots_[j])) return false;
  }
  return true;
}

void Evaluator::evaluate_together(const double* points, Range some, const Request& request) {
  const Likelihood& all = likelihood_;
  const Index count = some.size(), r = all.responses, width = all.rank + r, size = objective.size();
  while (length(items_) < count) {
    items_.push_back({ProgramRun(*objective.front), ProgramRun(*all.program),
                      Profiler(all.rank, r, all.rows, all.reml)});
  }
  for (Matrix* each : {&inputs_, &gradients_}) each->resize(all.program->outputs(), count);
  for (Matrix* each : {&grams_, &matrices_}) each->resize(width * width, count);
  logdets_.resize(count);

  bool any = false;
  for (Index j = 0; j < count; ++j) {
    any |= items_[j].is_inside =
        place(points + (some.begin + j) * size, items_[j], inputs_.col(j).data());
    if (!items_[j].is_inside) inputs_.col(j).setConstant(kNaN);
  }
  const double one = 1;
  const auto scale_of = [&](Index j) { return r > 1 ? &inputs_(all.first_response, j) : &one; };
  const auto coefficients_of = [&](Index j) {
    return request.coefficients ? request.coefficients + (some.begin + j) * all.rank * r : nullptr;
  };
  // With nothing to profile, A is known beforehand, and one pass over the rows gives all.
  const bool at_once = request.gradient && request.coefficients && !request.profiled && !all.remote;
  if (any && at_once) {
    items_[0].profiler.hold(scale_of(0), coefficients_of(0));
    items_[0].profiler.gradient_matrix(matrices_.data());
    local_.sums_and_gradient(inputs_.data(), static_cast<double>(r), matrices_.data(),
                             logdets_.data(), grams_.data(), gradients_.data());
  } else if (any) {
    sums_.sums(inputs_.data(), count, logdets_.data(), grams_.data());
  }

  any = false;
  for (Index j = 0; j < count; ++j) {
    Item& item = items_[j];
    if (!item.is_inside) grams_.col(j).setConstant(logdets_[j] = kNaN);
    if (request.logdet) request.logdet[some.begin + j] = logdets_[j];
    if (request.gram)
      MatrixView(request.gram, grams_.rows(), some.end).col(some.begin + j) = grams_.col(j);
    const double deviance =
        !item.is_inside
            ? kNaN
            : item.profiler.deviance(logdets_[j], grams_.col(j).data(),
                                     request.profiled ? nullptr : scale_of(j), coefficients_of(j));
    any |= item.is_inside = std::isfinite(deviance);
    write(item, some.begin + j, deviance, request);
    if (!item.is_inside) inputs_.col(j).setConstant(kNaN);
    if (item.is_inside && request.gradient && !at_once) {
      item.profiler.gradient_matrix(matrices_.col(j).data());
    }
  }
  if (!request.gradient) return;

  if (any && !at_once) {
    sums_.gradient(inputs_.data(), count, static_cast<double>(r), matrices_.data(),
                   gradients_.data());
  }
  for (Index j = 0; j < count; ++j) {
    Item& item = items_[j];
    MatrixView out(request.gradient + (some.begin + j) * size, size, 1);
    if (!item.is_inside) {
      out.setConstant(kNaN);
      continue;
    }
    if (r > 1 && !request.profiled)
      item.profiler.add_scale_gradient(&gradients_(all.first_response, j));
    const double* in_stored = item.program.backward(gradients_.col(j).data());
    out = -0.5 * ConstMatrixView(item.front.backward(in_stored), size, 1);
  }
}

void Evaluator::write(Item& item, Index number, double deviance, const Request& request) {
  const Index r = likelihood_.responses, rank = likelihood_.rank;
  const auto own = [&](double* all, Index size) {
    if (all && !item.is_inside) std::fill_n(all + number * size, size, kNaN);
    return all && item.is_inside ? all + number * size : nullptr;
  };
  request.llf[number] = item.is_inside ? -(deviance + likelihood_.constant) / 2
                                       : -std::numeric_limits<double>::infinity();
  if (double* out = own(request.scale, r * r)) item.profiler.best_scale(out);
  if (double* out = own(request.coefficient_gradient, rank * r)) {
    item.profiler.coefficient_gradient(out);
  }
  double *mean = own(request.mean, rank * r), *covariance = own(request.covariance, rank * rank);
  if (mean || covariance) item.profiler.mean(mean, covariance);
}

}  // namespace longcov
