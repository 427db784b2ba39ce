// The headers in engines/ give each argument's meaning and shape.
#include "bindings/columns.hpp"
#include "engines/bundles.hpp"
#include "engines/cluster_engine.hpp"
#include "engines/dense_engine.hpp"
#include "engines/step_engine.hpp"
#include "layout/alike.hpp"

namespace longcov::bindings {

namespace {

using SharedTape = std::shared_ptr<Tape>;

std::shared_ptr<Layout> step_layout(const SharedTape& tape, const Doubles& linked, Index first,
                                    const Integers& starts, const Array<std::int32_t>& step_of) {
  return std::make_shared<StepLayout>(present(tape), to_vector(linked), first, to_indices(starts),
                                      lend(step_of));
}

// Returns the counts, and the sums: (steps, 3, cells).
std::pair<Doubles, Doubles> step_moments(const Layout& layout, const HeldColumns& held) {
  const auto* steps = dynamic_cast<const StepLayout*>(&layout);
  require(steps, "the layout is not by step");
  StepMoments found;
  without_gil([&] { found = steps->moments(held.columns, nullptr); });
  return {to_array(found.counts),
          Doubles({found.counts.size(), Index{3}, found.sums.rows()}, found.sums.data())};
}

std::shared_ptr<Engine> from_moments(const SharedTape& tape, const Doubles& linked, Index width,
                                     const Doubles& counts, const Doubles& sums) {
  require_shape(sums, {kAny, 3, kAny}, "sums");
  return step_engine(
      present(tape), to_vector(linked), width,
      {to_vector(counts), ConstMatrixView(sums.data(), sums.shape(2), 3 * sums.shape(0))});
}

std::shared_ptr<Layout> bundled_layout(const SharedTape& tape, Index order,
                                       std::optional<Index> nugget, Index effects,
                                       Index first_random, const Integers& lengths,
                                       const Integers& members, const Integers& firsts,
                                       const Integers& clusters, const Integers& rows) {
  return std::make_shared<BundledLayout>(
      BundledModel{present(tape), order, nugget, effects, first_random}, to_indices(lengths),
      to_indices(members), to_indices(firsts), to_indices(clusters), to_indices(rows));
}

std::shared_ptr<Layout> dense_layout(const std::vector<SharedTape>& given, Index first,
                                     const Integers& starts, const Integers& pattern_of,
                                     const Integers& clusters, const Doubles& counts) {
  Tapes tapes;
  for (const auto& tape : given) tapes.push_back(present(tape));
  return std::make_shared<DenseLayout>(std::move(tapes), first, to_indices(starts),
                                       to_indices(pattern_of), to_indices(clusters),
                                       to_vector(counts));
}

std::shared_ptr<Engine> fill(const Layout& layout, const HeldColumns& held, int threads) {
  std::shared_ptr<Engine> engine;
  without_gil([&] { engine = layout.fill(held.columns, nullptr, threads); });
  return engine;
}

std::shared_ptr<Engine> with_clusters(const std::vector<std::shared_ptr<Engine>>& parts,
                                      Index effects, Index first_input, Index clusters) {
  Engines engines;
  for (const auto& part : parts) engines.push_back(present(part));
  return cluster_engine(std::move(engines), {effects, first_input, clusters}, nullptr);
}

Array<Index> as_array(const Indices& indices) {
  return Array<Index>(length(indices), indices.data());
}

Indices checked_starts(const Doubles& keys, const Integers& starts) {
  require_shape(keys, {kAny, kAny}, "keys");
  Indices subjects = to_indices(starts);
  require_starts(subjects, keys.shape(0));
  return subjects;
}

// Returns each subject's pattern, and each pattern's first subject.
py::tuple patterns(const Doubles& keys, const Integers& starts) {
  const Indices subjects = checked_starts(keys, starts);
  Array<Index> of(length(subjects) - 1);
  return py::make_tuple(
      of, as_array(find_patterns(keys.data(), keys.shape(1), subjects, of.mutable_data())));
}

// Returns each row's step, and each step's first row; or nothing, if there are too many.
py::tuple steps(const Doubles& keys, const Integers& starts, Index most) {
  const Indices subjects = checked_starts(keys, starts);
  Array<std::int32_t> of(keys.shape(0));
  const Indices firsts = find_steps(keys.data(), keys.shape(1), subjects, most, of.mutable_data());
  return py::make_tuple(firsts.empty() ? Array<std::int32_t>(0) : of, as_array(firsts));
}

// Returns each lane's subject and length, and the row at each of the bundles' rows and lanes.
py::tuple bundle(const Integers& starts, const Integers& clusters) {
  const Indices subjects = to_indices(starts);
  require_starts(subjects);
  require(clusters.size() + 1 == length(subjects), "each subject needs a cluster");
  const Bundling bundling(subjects, to_indices(clusters));
  Array<Index> rows(kLanes * bundling.rows);
  bundling.write_rows(subjects, rows.mutable_data());
  return py::make_tuple(as_array(bundling.members), as_array(bundling.lengths), rows);
}

}  // namespace

void bind_engines(py::module_& module) {
  using In = const AnyLayout&;
  shared_class<HeldColumns>(module, "Columns").def(py::init<In, In, In, In, In, In, In>());
  shared_class<Engine>(module, "Engine");
  shared_class<Layout>(module, "Layout")
      .def_readonly("lacks_effects", &Layout::lacks_effects)
      .def("fill", &fill)
      .def("step_moments", &step_moments);
  module.def("step_layout", &step_layout);
  module.def("bundled_layout", &bundled_layout);
  module.def("dense_layout", &dense_layout);
  module.def("step_engine", &from_moments);
  module.def("cluster_engine", &with_clusters);
  module.def("find_patterns", &patterns);
  module.def("find_steps", &steps);
  module.def("bundle", &bundle);
}

}  // namespace longcov::bindings
