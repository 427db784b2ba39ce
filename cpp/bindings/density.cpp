// What a sampler calls at every step. Each reads plain arguments itself, so that no Python runs.
#include "likelihood/density.hpp"

#include "bindings/columns.hpp"
#include "bindings/objective.hpp"
#include "formula/jacobian.hpp"

namespace longcov::bindings {

namespace {

// An array to be written, or read without a copy. Unlike `Doubles`, it is never converted.
bool is_plain_array(py::handle given, Index size) {
  if (Py_TYPE(given.ptr()) != py::detail::npy_api::get().PyArray_Type_) return false;
  if (!py::array_t<double, py::array::c_style>::check_(given)) return false;
  const auto array = py::reinterpret_borrow<py::array>(given);
  return array.size() == size && (array.flags() & py::detail::npy_api::NPY_ARRAY_ALIGNED_);
}

// Returns evaluate(gradient), with a gradient of this size if one is wanted.
template <bool kGradient, class Evaluate>
py::object with_gradient(Index size, Evaluate evaluate) {
  if (!kGradient) return py::float_(evaluate(nullptr));
  Doubles gradient(size);
  return py::make_tuple(evaluate(gradient.mutable_data()), gradient);
}

// The density of one response at the user's coefficients, which `triangle` takes to the basis's.
struct AtCoefficients {
  AtCoefficients(const std::shared_ptr<HeldObjective>& objective, const AnyLayout& given_triangle,
                 const Doubles& given_least_squares, const std::vector<py::str>& given_names)
      : held(present(objective)),
        triangle(view(given_triangle)),
        least_squares(to_vector(given_least_squares)),
        names(given_names) {
    const Likelihood& likelihood = *held->objective.likelihood;
    require(!likelihood.reml && likelihood.responses == 1 && triangle.rows() == likelihood.rank &&
                least_squares.size() == likelihood.rank,
            "the basis does not match the likelihood");
  }

  std::shared_ptr<HeldObjective> held;
  Matrix triangle;
  Vector least_squares;
  std::vector<py::str> names;
};

// The value, with its gradient if wanted; or None if Python must read the arguments.
template <bool kGradient>
py::object at_coefficients(const AtCoefficients& own, py::handle theta, py::handle given) {
  const Index rank = own.triangle.rows();
  // The coefficients and then their gradient. A spare number keeps the pointer from being null.
  Vector point(own.held->objective.size()), beta(own.triangle.cols()), gamma(2 * rank + 1);
  if (!read_plain(theta, own.held->names, point) || !read_plain(given, own.names, beta) ||
      beta.hasNaN()) {
    return py::none();
  }
  gamma.head(rank) = own.triangle.lazyProduct(beta) - own.least_squares;
  return with_gradient<kGradient>(point.size() + beta.size(), [&](double* gradient) {
    double llf;
    Request request{&llf, gradient};
    request.coefficients = gamma.data();
    if (gradient) request.coefficient_gradient = gamma.data() + rank;
    own.held->with_evaluator(1, 1,
                             [&](Evaluator& x) { x.evaluate(point.data(), {0, 1}, request); });
    if (gradient) {
      MatrixView(gradient + point.size(), beta.size(), 1) =
          own.triangle.transpose().lazyProduct(gamma.segment(rank, rank));
    }
    return llf;
  });
}

// A density as Python holds it, with the memory that its evaluations use again.
struct HeldDensity {
  HeldDensity(const std::shared_ptr<HeldObjective>& objective,
              const std::vector<std::shared_ptr<Layout>>& layouts,
              const std::shared_ptr<HeldColumns>& given_columns, Index effects, Index first_input,
              Index clusters, const Integers& places)
      : held(present(objective)),
        columns(present(given_columns)),
        model{held->objective,
              {},
              columns->columns,
              {effects, first_input, clusters},
              to_indices(places)} {
    for (const auto& layout : layouts) model.layouts.push_back(present(layout));
    model.check();
  }

  // Calls f(density). Each of Python's threads that is here at once gets a density of its own.
  template <class F>
  void with_density(Index evaluations, F f) {
    if (spare.empty()) spare.push_back(std::make_unique<Density>(model, held->threads));
    auto density = std::move(spare.back());
    spare.pop_back();
    density->evaluator().heartbeat = check_signals;
    at_cost(model.cost() * static_cast<double>(evaluations), [&] {
      // Threads must end with the call, even one that throws, and may need the GIL until then.
      const std::unique_ptr<Evaluator, void (*)(Evaluator*)> dismissal(
          &density->evaluator(), [](Evaluator* each) { each->rest(); });
      f(*density);
    });
    spare.push_back(std::move(density));
  }

  std::shared_ptr<HeldObjective> held;
  std::shared_ptr<HeldColumns> columns;
  DensityModel model;
  std::vector<std::unique_ptr<Density>> spare;  // The GIL guards it.
};

// mean: (rows), or (rows, responses). As `at_coefficients`.
template <bool kGradient>
py::object at_mean(HeldDensity& own, py::handle theta, py::handle given) {
  Vector point(own.model.objective.size());
  if (!is_plain_array(given, own.model.values()) || !read_plain(theta, own.held->names, point)) {
    return py::none();
  }
  const auto mean = py::reinterpret_borrow<py::array>(given);
  const Strided& y = own.model.columns.y;
  if (mean.ndim() != 1 + (y.cols() > 1) || mean.shape(0) != y.rows()) return py::none();
  const auto* values = static_cast<const double*>(mean.data());
  return with_gradient<kGradient>(point.size() + mean.size(), [&](double* gradient) {
    double llf;
    own.with_density(1,
                     [&](Density& each) { llf = each.evaluate(point.data(), values, gradient); });
    return llf;
  });
}

// Writes `llf`, (count), and `gradient` unless it is None. points: (1 or count, size). means: (1 or
// count, rows * responses).
void write_densities(HeldDensity& own, const Doubles& points, const Doubles& means, py::array llf,
                     std::optional<py::array> gradient) {
  const Index size = own.model.objective.size(), values = own.model.values(), count = llf.size();
  require_shape(points, {points.ndim() && points.shape(0) == 1 ? 1 : count, size}, "points");
  require_shape(means, {means.ndim() && means.shape(0) == 1 ? 1 : count, values}, "means");
  require(is_plain_array(llf, count) &&
              (!gradient || is_plain_array(*gradient, count * (size + values))),
          "the results have no room");
  auto* out = static_cast<double*>(llf.mutable_data());
  auto* slopes = gradient ? static_cast<double*>(gradient->mutable_data()) : nullptr;
  own.with_density(count, [&](Density& density) {
    for (Index j = 0; j < count; ++j) {
      out[j] = density.evaluate(points.data() + j % points.shape(0) * size,
                                means.data() + j % means.shape(0) * values,
                                slopes ? slopes + j * (size + values) : nullptr);
    }
  });
}

// A change of variables: the program of its values, and that of its Jacobian's determinant. Each
// function takes one point or rows of them. The GIL guards its memory.
struct Chart {
  Chart(const std::shared_ptr<Program>& of_values, const std::shared_ptr<Program>& of_volume)
      : programs{present(of_values), present(of_volume)}, run(*of_values), jacobian(*of_volume) {
    require(
        !of_values->has_calls() && of_values->inputs() == size() && of_values->outputs() == size(),
        "the programs do not match");
  }

  Index size() const { return programs[1]->inputs(); }
  Index count(const Doubles& points) const {
    require(within(points.ndim() - 1, 2) && points.shape(points.ndim() - 1) == size(),
            "the points have the wrong shape");
    return points.ndim() == 1 ? 1 : points.shape(0);
  }

  std::shared_ptr<Program> programs[2];
  ProgramRun run;
  Jacobian jacobian;
};

template <bool kGradient>
py::object chart_values(Chart& chart, const Doubles& points) {
  const Index size = chart.size(), count = chart.count(points);
  Indices shape(points.shape(), points.shape() + points.ndim());
  Doubles values = empty(shape);
  shape.push_back(size);
  std::optional<Doubles> slopes;
  double* out = kGradient ? slopes.emplace(shape).mutable_data() : nullptr;
  Vector unit(kGradient ? size : 0);
  for (Index j = 0; j < count; ++j) {
    std::copy_n(points.data() + j * size, size, chart.run.inputs());
    chart.run.forward(values.mutable_data() + j * size);
    for (Index k = 0; k < unit.size(); ++k) {
      out = std::copy_n(chart.run.backward(unit.setUnit(k).data()), size, out);
    }
  }
  return kGradient ? py::object(py::make_tuple(values, *slopes)) : py::object(values);
}

template <bool kGradient>
py::object chart_volume(Chart& chart, const Doubles& points) {
  const Index size = chart.size(), count = chart.count(points);
  const auto at = [&](Index j, double* gradient) {
    return chart.jacobian.log_determinant(points.data() + j * size, gradient);
  };
  if (points.ndim() == 1)
    return with_gradient<kGradient>(size, [&](double* x) { return at(0, x); });
  Doubles values(count), slopes = empty({count, kGradient ? size : 0});
  for (Index j = 0; j < count; ++j) {
    values.mutable_data()[j] = at(j, kGradient ? slopes.mutable_data() + j * size : nullptr);
  }
  return kGradient ? py::object(py::make_tuple(values, slopes)) : py::object(values);
}

}  // namespace

void bind_density(py::module_& module) {
  using Held = std::shared_ptr<HeldObjective>;
  shared_class<AtCoefficients>(module, "AtCoefficients")
      .def(py::init<Held, AnyLayout, Doubles, std::vector<py::str>>())
      .def("value", &at_coefficients<false>)
      .def("value_and_gradient", &at_coefficients<true>);
  shared_class<HeldDensity>(module, "Density")
      .def(py::init<Held, std::vector<std::shared_ptr<Layout>>, std::shared_ptr<HeldColumns>, Index,
                    Index, Index, Integers>())
      .def("value", &at_mean<false>)
      .def("value_and_gradient", &at_mean<true>)
      .def("write", &write_densities);
  shared_class<Chart>(module, "Chart")
      .def(py::init<std::shared_ptr<Program>, std::shared_ptr<Program>>())
      .def("values", &chart_values<false>)
      .def("values_and_gradient", &chart_values<true>)
      .def("log_jacobian", &chart_volume<false>)
      .def("log_jacobian_and_gradient", &chart_volume<true>);
}

}  // namespace longcov::bindings
