#include "bindings/objective.hpp"
#include "support/parallel.hpp"

namespace longcov::bindings {

namespace {

// Sums from a Python object's methods sums(inputs) and gradient(inputs, weight, a).
class PythonSums : public Sums {
 public:
  PythonSums(py::object source, Index inputs, Index width)
      : source_(std::move(source)), inputs_(inputs), width_(width) {}

  void sums(const double* inputs, Index count, double* logdets, double* grams) override {
    const py::gil_scoped_acquire held;
    const auto [found, matrices] =
        source_.attr("sums")(Doubles({count, inputs_}, inputs)).cast<std::pair<Doubles, Doubles>>();
    copy(found, {count}, logdets);
    copy(matrices, {count, width_, width_}, grams);
  }

  void gradient(const double* inputs, Index count, double weight, const double* a,
                double* gradients) override {
    const py::gil_scoped_acquire held;
    const auto found = source_.attr("gradient")(Doubles({count, inputs_}, inputs), weight,
                                                Doubles({count, width_, width_}, a));
    copy(found.cast<Doubles>(), {count, inputs_}, gradients);
  }

 private:
  static void copy(const Doubles& from, const Indices& shape, double* out) {
    require_shape(from, shape, "a remote sum");
    std::copy_n(from.data(), from.size(), out);
  }

  py::object source_;
  Index inputs_, width_;
};

std::shared_ptr<Likelihood> make_likelihood(const std::shared_ptr<Program>& program,
                                            const std::vector<std::shared_ptr<Engine>>& engines,
                                            const py::object& remote, Index rank, Index responses,
                                            double rows, bool reml, double constant,
                                            Index first_response,
                                            std::vector<std::pair<Index, Index>> semidefinite) {
  auto made = std::make_shared<Likelihood>(Likelihood{program,
                                                      {},
                                                      {},
                                                      rank,
                                                      responses,
                                                      rows,
                                                      reml,
                                                      constant,
                                                      first_response,
                                                      std::move(semidefinite)});
  made->check();
  made->local = Chunks({engines.begin(), engines.end()}, program->outputs(), rank + responses);
  require(remote.is_none() != engines.empty(), "the sums must be either local or remote");
  if (engines.empty())
    made->remote = std::make_shared<PythonSums>(remote, program->outputs(), rank + responses);
  return made;
}

// The gradient of weight * logdet + tr(A gram) in the stored parameters: a partition's share.
Doubles gradient_of_sums(const Likelihood& likelihood, const Doubles& stored, double weight,
                         const Doubles& a, int threads) {
  const Index size = likelihood.program->inputs(), width = likelihood.local.width;
  require_shape(stored, {kAny, size}, "stored");
  require_shape(a, {stored.shape(0), width, width}, "a");
  Doubles result = empty({stored.shape(0), size});
  without_gil([&, out = result.mutable_data()] {
    ProgramRun run(*likelihood.program);
    LocalSums sums(likelihood.local, threads);
    Vector inputs(likelihood.program->outputs()), gradient(inputs.size());
    for (Index j = 0; j < stored.shape(0); ++j) {
      std::copy_n(stored.data() + j * size, size, run.inputs());
      run.forward(inputs.data());
      sums.gradient(inputs.data(), 1, weight, a.data() + j * width * width, gradient.data());
      std::copy_n(run.backward(gradient.data()), size, out + j * size);
    }
  });
  return result;
}

// Returns a dict with "llf" and whatever else of Request is `wanted`, for points: (count, size).
py::dict evaluate(HeldObjective& held, const Doubles& points, double scale, bool profiled,
                  const std::vector<std::string>& wanted,
                  const std::optional<Doubles>& coefficients) {
  const Likelihood& likelihood = *held.objective.likelihood;
  const Index size = held.objective.size(), r = likelihood.responses, rank = likelihood.rank;
  require_shape(points, {kAny, size}, "points");
  const Index count = points.shape(0);
  py::dict found;
  const auto room = [&](const std::string& name, Indices shape) -> double* {
    if (name != "llf" && std::find(wanted.begin(), wanted.end(), name) == wanted.end())
      return nullptr;
    shape.insert(shape.begin(), count);
    Doubles array = empty(shape);
    found[name.c_str()] = array;
    return array.mutable_data();
  };
  Request request{room("llf", {}), room("gradient", {size}), profiled, room("scale", {r, r})};
  request.logdet = room("logdet", {});
  request.gram = room("gram", {rank + r, rank + r});
  if (coefficients) {
    require_shape(*coefficients, {count, rank, r}, "coefficients");
    require(!likelihood.reml, "REML's likelihood has no coefficients");
    request.coefficients = coefficients->data();
    request.coefficient_gradient = room("coefficient_gradient", {rank, r});
  } else {
    request.mean = room("mean", {rank, r});
    request.covariance = room("covariance", {rank, rank});
  }

  // Many points take a thread each; a few share the work of each one.
  const double work = static_cast<double>(count) * (likelihood.cost() + 2000);
  if (count < 2 * held.threads || work < 1e6 || likelihood.remote ||
      likelihood.program->has_calls()) {
    held.with_evaluator(
        scale, count, [&](Evaluator& each) { each.evaluate(points.data(), {0, count}, request); });
    return found;
  }
  without_gil([&] {
    parallel_for(count, held.threads, [&] {
      auto evaluator = std::make_shared<Evaluator>(held.objective, 1);
      evaluator->scale = scale;
      return [&, evaluator](Index j) { evaluator->evaluate(points.data(), {j, j + 1}, request); };
    });
  });
  return found;
}

// The log-likelihood at one point, with its gradient if wanted; or None if Python must read it.
template <bool kGradient>
py::object at_one_point(HeldObjective& held, py::handle given) {
  Vector point(held.objective.size());
  if (!read_plain(given, held.names, point)) return py::none();
  double llf;
  Request request{&llf};
  std::optional<Doubles> gradient;
  if (kGradient) request.gradient = gradient.emplace(point.size()).mutable_data();
  held.with_evaluator(1, 1, [&](Evaluator& each) { each.evaluate(point.data(), {0, 1}, request); });
  if (kGradient) return py::make_tuple(llf, *gradient);
  return py::float_(llf);
}

}  // namespace

void bind_likelihood(py::module_& module) {
  shared_class<Likelihood>(module, "Likelihood")
      .def(py::init(&make_likelihood))
      .def_property_readonly("cost", &Likelihood::cost)
      .def("gradient_of_sums", &gradient_of_sums);
  auto objective = shared_class<HeldObjective>(module, "Objective");
  objective
      .def(py::init<std::shared_ptr<Likelihood>, std::shared_ptr<Program>, Doubles, Doubles,
                    std::vector<py::str>, int>())
      .def("evaluate", &evaluate)
      .def("value", &at_one_point<false>)
      .def("value_and_gradient", &at_one_point<true>);
  bind_searches(objective);
}

}  // namespace longcov::bindings
