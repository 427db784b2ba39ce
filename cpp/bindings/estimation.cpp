// The headers in estimation/ give each argument's meaning and shape.
#include "bindings/columns.hpp"
#include "bindings/objective.hpp"
#include "estimation/refits.hpp"
#include "estimation/sampled.hpp"

namespace longcov::bindings {

namespace {

constexpr Index kEvaluationsPerSearch = 20;

Vector coordinates(const HeldObjective& held, const Doubles& array) {
  require_shape(array, {held.objective.size()}, "a point");
  return to_vector(array);
}

// NumPy's rows become the columns.
Matrix transposed(const Doubles& array, Index columns) {
  require_shape(array, {kAny, columns}, "a matrix");
  return ConstMatrixView(array.data(), columns, array.shape(0));
}

void require_coordinate(const HeldObjective& held, std::optional<Index> index) {
  require(!index || within(*index, held.objective.size()), "a coordinate does not exist");
}

py::dict to_dict(const Position& at, Index evaluations) {
  using namespace py::literals;
  return py::dict("point"_a = to_array(at.point), "llf"_a = at.llf,
                  "gradient"_a = to_array(at.gradient), "steps"_a = at.steps,
                  "evaluations"_a = evaluations, "scale"_a = at.scale);
}

// Unless it `moves`, this only evaluates the start.
py::dict search(HeldObjective& held, const Doubles& start, double scale, bool profiled,
                bool moves) {
  Position at{coordinates(held, start), {}};
  Index evaluations = 0;
  held.with_evaluator(scale, kEvaluationsPerSearch, [&](Evaluator& evaluator) {
    at = moves ? search_by_sample(evaluator, at.point, profiled, held.threads)
               : position_at(evaluator, at.point, profiled);
    evaluations = evaluator.evaluations;
  });
  return to_dict(at, evaluations);
}

Matrix edges_of(const HeldObjective& held, const Doubles& edges) {
  require_shape(edges, {held.objective.size(), 2}, "edges");
  return transposed(edges, 2);
}

// Without `edges`, only the limits of the coordinates can stop them.
py::dict polish(HeldObjective& held, const Doubles& start, double scale, double llf,
                const Doubles& gradient, const Array<bool>& moving, std::optional<Index> log_scale,
                const std::optional<py::function>& information, double enough, Index most_steps,
                const std::optional<Doubles>& edges) {
  const Index size = held.objective.size();
  require_shape(moving, {size}, "moving");
  require_coordinate(held, log_scale);
  NewtonOptions options{log_scale, {}, enough, std::min<Index>(most_steps, 1000)};
  if (information) {
    options.information = [size, call = in_python(*information)](const Vector& point) -> Matrix {
      const Vector entries = call(point);
      require(entries.size() == size * size, "the information has the wrong shape");
      return entries.reshaped(size, size);
    };
  }
  const Position from{coordinates(held, start), coordinates(held, gradient), llf};
  const Flags flags = Eigen::Map<const Eigen::Array<std::uint8_t, Eigen::Dynamic, 1>>(
                          reinterpret_cast<const std::uint8_t*>(moving.data()), size) != 0;
  const Matrix ends = edges ? edges_of(held, *edges) : Matrix();
  const Likelihood& likelihood = *held.objective.likelihood;
  Doubles mean = empty({likelihood.rank, likelihood.responses});
  Doubles covariance = empty({likelihood.rank, likelihood.rank});
  double value = 0;
  Request request{&value};
  request.mean = mean.mutable_data();
  request.covariance = covariance.mutable_data();
  Optimum top;
  Index evaluations = 0;
  held.with_evaluator(scale, kEvaluationsPerSearch, [&](Evaluator& evaluator) {
    top = edges ? finish(evaluator, from, flags, ends, options)
                : newton(evaluator, from, flags, options);
    evaluations = evaluator.evaluations;
    // The mean is cheapest now, while the evaluator has its memory and its threads.
    if (edges) evaluator.evaluate(top.point.data(), {0, 1}, request);
  });
  py::dict found = to_dict(top, evaluations);
  if (edges) found["mean"] = mean, found["covariance"] = covariance;
  found["moving"] = Array<bool>(size, top.moving.data());
  found["is_level"] = top.gain < kConvergedGain && top.curvature.is_maximum();
  found["root"] = to_matrix(top.curvature.root());
  found["flat"] = to_matrix(top.curvature.flat());
  return found;
}

py::dict refit_batch(HeldObjective& held, const std::vector<std::shared_ptr<Layout>>& layouts,
                     const HeldColumns& source, std::tuple<Index, Index, Index> clusters,
                     const std::optional<Doubles>& responses,
                     const std::optional<Doubles>& frequencies,
                     const std::vector<Indices>& left_out, const Doubles& rows,
                     const Doubles& scales, const Doubles& starts, const Doubles& root,
                     Index extra_searches, const Doubles& further, const Doubles& edges,
                     bool profiled, std::optional<Index> log_scale, bool with_derivatives) {
  const Likelihood& likelihood = *held.objective.likelihood;
  const Index count = rows.size(), k = held.objective.size(), rank = likelihood.rank;
  const auto [effects, first_input, n_clusters] = clusters;
  require(likelihood.responses == 1 && !likelihood.remote && source.columns.y.cols() == 1,
          "refits need one response, and the rows");
  require_shape(scales, {count}, "scales");
  require_shape(root, {k, kAny}, "root");
  require_coordinate(held, log_scale);
  if (responses) require_shape(*responses, {count, source.columns.rows()}, "responses");
  if (frequencies) require_shape(*frequencies, {count, kAny}, "frequencies");
  const Index units = frequencies ? frequencies->shape(1) : kMostRows;
  for (const auto& layout : layouts) {
    require((effects > 0 ? n_clusters : present(layout)->subjects.end) <= units && layout,
            "each unit needs a frequency");
  }
  if (!left_out.empty()) {
    require(length(left_out) == count && !responses && !frequencies &&
                (effects > 0 ? within(n_clusters, 1 << 28)
                             : layouts.size() == likelihood.local.engines.size()),
            "each refit must leave units out of the objective's own engines");
    for (const Indices& some : left_out) {
      require_within(some, effects > 0 ? n_clusters : kMostRows, "a unit does not exist");
    }
  }
  const Refits refits{held.objective,
                      {layouts.begin(), layouts.end()},
                      {effects, first_input, n_clusters},
                      count,
                      responses ? responses->data() : nullptr,
                      frequencies ? frequencies->data() : nullptr,
                      units,
                      left_out,
                      rows.data(),
                      scales.data(),
                      transposed(starts, k),
                      transposed(root, root.shape(1)).transpose(),
                      extra_searches,
                      transposed(further, k),
                      edges_of(held, edges),
                      profiled,
                      log_scale};
  require(refits.starts.cols() > 0, "a refit needs a start");

  py::dict found;
  const auto room = [&](const char* name, Indices shape) {
    shape.insert(shape.begin(), count);
    Doubles array = empty(shape);
    std::fill_n(array.mutable_data(), array.size(), std::numeric_limits<double>::quiet_NaN());
    found[name] = array;
    return array.mutable_data();
  };
  const RefitResults results{room("figures", {5}),
                             room("point", {k}),
                             room("gradient", {k}),
                             room("resting", {k}),
                             room("root", {k, k}),
                             room("mean", {rank}),
                             room("covariance", {rank, rank}),
                             with_derivatives ? room("derivatives", {k, rank, rank}) : nullptr};
  const int threads = likelihood.program->has_calls() ? 1 : held.threads;
  without_gil([&] { refit(refits, source.columns, threads, results); });
  return found;
}

}  // namespace

void bind_searches(py::class_<HeldObjective, std::shared_ptr<HeldObjective>>& objective) {
  objective.def("search", &search).def("newton", &polish).def("refit", &refit_batch);
}

}  // namespace longcov::bindings
