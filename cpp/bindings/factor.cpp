// factor/factor.hpp gives each argument's meaning and shape.
#include "factor/factor.hpp"

#include "bindings/columns.hpp"

namespace longcov::bindings {

namespace {

using Places = std::optional<Integers>;
using Observed = std::optional<Array<bool>>;
using Both = std::pair<Doubles, Doubles>;

// Keeps alive the arrays that its arrangement looks at. Each method factors it at `stored`.
class HeldArrangement {
 public:
  HeldArrangement(const std::shared_ptr<Program>& program,
                  const std::vector<std::shared_ptr<Layout>>& layouts, const Integers& starts,
                  const AnyLayout& z, Index first_random, const AnyLayout& u, Index first_cluster,
                  const Integers& cluster_of, const AnyLayout& weights, int threads)
      : arrays_{z, u, weights},
        all_{present(program),
             {},
             to_indices(starts),
             {view(z), first_random},
             {view(u), first_cluster},
             to_indices(cluster_of),
             view(weights)},
        threads_(threads) {
    for (const auto& layout : layouts) all_.layouts.push_back(present(layout));
    all_.check();
  }

  Both whiten(const Doubles& stored, const AnyLayout& given, const Places& places,
              bool as_last) const {
    const Values values = read(given, places, {});
    return by_row(stored, values,
                  [&](const Factor& factor, Results out) { factor.whiten(values, as_last, out); });
  }

  Both solve(const Doubles& stored, const AnyLayout& given, const Places& places,
             const Observed& observed) const {
    const Values values = read(given, places, observed);
    return by_row(stored, values,
                  [&](const Factor& factor, Results out) { factor.solve(values, out); });
  }

  Both colour(const Doubles& stored, const AnyLayout& given, const Places& places) const {
    const Values values = read(given, places, {});
    return by_row(stored, values,
                  [&](const Factor& factor, Results out) { factor.colour(values, out); });
  }

  // At each row of stored values: (points, rows, columns).
  Doubles multiply(const Doubles& stored, const AnyLayout& given, const Places& places) const {
    const Index size = all_.program->inputs();
    require_shape(stored, {kAny, size}, "stored");
    const Values values = read(given, places, {});
    Doubles result = empty({stored.shape(0), all_.rows(), values.given.cols()});
    without_gil([&, out = result.mutable_data()] {
      for (Index j = 0; j < stored.shape(0); ++j) {
        Factor(all_, stored.data() + j * size, threads_)
            .multiply(values, out + j * values.given.size());
      }
    });
    return result;
  }

  // edits: (edits, 4) the subject, the two ends of the rows replaced, and the window's first row.
  Doubles changes(const Doubles& stored, const AnyLayout& given, const Observed& observed,
                  const Integers& edits, const HeldArrangement& windows,
                  const AnyLayout& window_given, const Observed& window_observed) const {
    require_shape(edits, {kAny, 4}, "edits");
    std::vector<Edit> list;
    for (const std::int64_t* at = edits.data(); at != edits.data() + edits.size(); at += 4) {
      list.push_back({at[0], {at[1], at[2]}, at[3]});
    }
    const Values values = read(given, {}, observed);
    const Values others = windows.read(window_given, {}, window_observed);
    const Factor own = factor(stored), theirs = windows.factor(stored);
    Doubles result = empty({length(list), values.given.cols(), values.given.cols()});
    without_gil(
        [&, out = result.mutable_data()] { own.changes(values, list, theirs, others, out); });
    return result;
  }

 private:
  Factor factor(const Doubles& stored) const {
    require_shape(stored, {all_.program->inputs()}, "stored");
    return {all_, stored.data(), threads_};
  }

  Values read(const AnyLayout& given, const Places& places, const Observed& observed) const {
    const Index rows = all_.rows();
    require_shape(given, {rows, kAny}, "values");
    Values values{view(given)};
    if (places) {
      require_shape(*places, {rows}, "places");
      values.places = places->data();
      require(std::all_of(values.places, values.places + rows,
                          [rows](auto place) { return within(place, rows); }),
              "a place does not exist");
    }
    if (observed) {
      require_shape(*observed, {rows}, "observed");
      values.observed = reinterpret_cast<const std::uint8_t*>(observed->data());
    }
    return values;
  }

  template <class F>
  Both by_row(const Doubles& stored, const Values& values, F f) const {
    const Factor own = factor(stored);
    Both both{empty({all_.rows(), values.given.cols()}), empty({all_.rows()})};
    const Results out{both.first.mutable_data(), both.second.mutable_data()};
    without_gil([&] { f(own, out); });
    return both;
  }

  std::vector<AnyLayout> arrays_;
  Arrangement all_;
  int threads_;
};

// pybind11 would hand a method None as a null pointer, but refuses it for a reference.
template <class Result, class... Arguments>
auto by_reference(Result (HeldArrangement::*method)(Arguments...) const) {
  return [method](const HeldArrangement& self, Arguments... arguments) {
    return (self.*method)(arguments...);
  };
}

}  // namespace

void bind_factor(py::module_& module) {
  using In = const AnyLayout&;
  shared_class<HeldArrangement>(module, "Arrangement")
      .def(py::init<std::shared_ptr<Program>, std::vector<std::shared_ptr<Layout>>, Integers, In,
                    Index, In, Index, Integers, In, int>())
      .def("whiten", by_reference(&HeldArrangement::whiten))
      .def("solve", by_reference(&HeldArrangement::solve))
      .def("colour", by_reference(&HeldArrangement::colour))
      .def("multiply", by_reference(&HeldArrangement::multiply))
      .def("changes", by_reference(&HeldArrangement::changes));
}

}  // namespace longcov::bindings
