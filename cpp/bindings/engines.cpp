#include "bindings/arrays.hpp"
#include "engines/dense_engine.hpp"
#include "engines/profile.hpp"
#include "engines/step_engine.hpp"
#include "engines/stream_engine.hpp"
#include "support/parallel.hpp"

namespace longcov::bindings {
namespace {

// The names of the operations, in the order of Op. Those past the leaves are NumPy's or SciPy's.
const std::vector<std::string> kOperations = {
    "constant", "column", "input", "gather",   "negative", "exp",    "expm1",   "exprel", "log",
    "log1p",    "sqrt",   "add",   "subtract", "multiply", "divide", "minimum", "power"};

// nodes: (nodes, 3) operation, a and b.
Tape make_tape(const Array<std::int32_t>& nodes, const Integers& outputs,
               std::vector<double> constants, const std::vector<Doubles>& columns,
               const std::vector<Array<std::int32_t>>& indices, Index inputs, Index rows) {
  require_shape(nodes, {kAny, 3}, "nodes");
  std::vector<Node> program;
  for (Index i = 0; i < nodes.shape(0); ++i) {
    program.push_back({static_cast<Op>(nodes.at(i, 0)), nodes.at(i, 1), nodes.at(i, 2)});
  }
  std::vector<Buffer<double>> lent_columns;
  std::vector<Buffer<std::int32_t>> lent_indices;
  for (const auto& column : columns) lent_columns.push_back(lend(column));
  for (const auto& index : indices) lent_indices.push_back(lend(index));
  return {program, to_indices(outputs), constants, lent_columns, lent_indices, inputs, rows};
}

std::unique_ptr<Engine> step_engine(const Tape& tape, const Doubles& counts, const Doubles& linked,
                                    const Doubles& moments) {
  require_shape(moments, {tape.rows(), 3, kAny, kAny}, "moments");
  require(moments.shape(2) == moments.shape(3), "moments must be square");
  return std::make_unique<StepEngine>(tape, moments.shape(2), to_vector(counts), to_vector(linked),
                                      moments.data());
}

std::unique_ptr<Engine> stream_engine(const Tape& tape, const Doubles& values,
                                      const Integers& lengths, std::optional<Index> nugget,
                                      Index effects, Index first_random) {
  require_shape(values, {kAny, kAny, kLanes}, "values");
  require(0 <= effects && effects < values.shape(1), "values needs more columns than effects");
  return std::make_unique<StreamEngine>(tape, lend(values), values.shape(1) - effects,
                                        to_indices(lengths), nugget, effects, first_random);
}

std::unique_ptr<Engine> dense_engine(const Tape& tape, const Doubles& columns,
                                     const Integers& starts, const Integers& pattern_of,
                                     const Integers& counts) {
  require_shape(columns, {kAny, kAny}, "columns");
  const Indices subjects = to_indices(starts);
  require_starts(subjects, columns.shape(0));
  return std::make_unique<DenseEngine>(tape, columns.data(), columns.shape(1), subjects,
                                       to_indices(pattern_of), to_indices(counts));
}

Array<Index> patterns(const Doubles& keys, const Integers& starts) {
  require_shape(keys, {kAny, kAny}, "keys");
  const Indices subjects = to_indices(starts);
  require_starts(subjects, keys.shape(0));
  const Indices pattern_of = find_patterns(keys.data(), keys.shape(1), subjects);
  return Array<Index>(length(pattern_of), pattern_of.data());
}

std::pair<Doubles, Doubles> engine_sums(const Engine& engine, const Doubles& inputs, int threads) {
  require_shape(inputs, {kAny, engine.inputs()}, "inputs");
  const Index batch = inputs.shape(0);
  Doubles logdets = empty({batch}), grams = empty({batch, engine.width(), engine.width()});
  without_gil([&, logdet = logdets.mutable_data(), gram = grams.mutable_data()] {
    engine.sums(inputs.data(), batch, threads, logdet, gram);
  });
  return {logdets, grams};
}

Doubles engine_gradient(const Engine& engine, const Doubles& inputs, double weight,
                        const Doubles& a, int threads) {
  require_shape(inputs, {kAny, engine.inputs()}, "inputs");
  const Index batch = inputs.shape(0);
  require_shape(a, {batch, engine.width(), engine.width()}, "a");
  Doubles result = empty({batch, engine.inputs()});
  without_gil([&, out = result.mutable_data()] {
    engine.gradient(inputs.data(), weight, a.data(), batch, threads, out);
  });
  return result;
}

// Returns the deviances, the residual cross-products, and the matrices A (empty unless wanted).
std::tuple<Doubles, Doubles, Doubles> profile(const Doubles& logdets, const Doubles& grams,
                                              const std::optional<Doubles>& scales, Index rank,
                                              double rows, bool reml, bool want_a, int threads) {
  constexpr Index kCellsPerThread = 4000;
  require_shape(grams, {kAny, kAny, kAny}, "grams");
  const Index batch = grams.shape(0), width = grams.shape(1), cells = width * width;
  require(grams.shape(2) == width, "grams must be square");
  require(0 <= rank && rank < width, "the rank must leave a response");
  const Index r = width - rank;
  require_shape(logdets, {batch}, "logdets");
  if (scales) require_shape(*scales, {batch, r, r}, "scales");

  Doubles deviances = empty({batch}), residuals = empty({batch, r, r});
  Doubles matrices = empty({want_a ? batch : 0, width, width});
  double *deviance = deviances.mutable_data(), *residual = residuals.mutable_data();
  double* a = matrices.mutable_data();
  const double *logdet = logdets.data(), *gram = grams.data();
  const double* scale = scales ? scales->data() : nullptr;
  const Index useful = std::min<Index>(threads, batch * cells / kCellsPerThread);
  without_gil([&] {
    parallel_for(batch, static_cast<int>(useful), [&] {
      return [&, profiler = Profiler(rank, r, rows, reml)](Index i) mutable {
        deviance[i] =
            profiler.deviance(logdet[i], gram + i * cells, scale ? scale + i * r * r : nullptr,
                              residual + i * r * r, want_a ? a + i * cells : nullptr);
      };
    });
  });
  return {deviances, residuals, matrices};
}

}  // namespace

void bind_engines(py::module_& module) {
  module.attr("OPERATIONS") = kOperations;
  // Local, because the modules of two instruction sets may be loaded side by side.
  py::class_<Tape>(module, "Tape", py::module_local()).def(py::init(&make_tape));
  py::class_<Engine>(module, "Engine", py::module_local())
      .def_property_readonly("cost", &Engine::cost)
      .def("sums", &engine_sums)
      .def("gradient", &engine_gradient);
  module.def("step_engine", &step_engine);
  module.def("stream_engine", &stream_engine);
  module.def("dense_engine", &dense_engine);
  module.def("find_patterns", &patterns);
  module.def("profile", &profile);
}

}  // namespace longcov::bindings
