#include <algorithm>

#include "bindings/arrays.hpp"
#include "layout/columns.hpp"

namespace longcov::bindings {
namespace {

using AnyLayout =
    py::array_t<double, py::array::forcecast | py::detail::npy_api::NPY_ARRAY_ALIGNED_>;

Strided view(const AnyLayout& array, const char* name) {
  require_shape(array, {kAny, kAny}, name);
  constexpr Index kSize = sizeof(double);
  return {array.data(),
          array.shape(0),
          array.shape(1),
          {array.strides(1) / kSize, array.strides(0) / kSize}};
}

void require_below(const Integers& indices, Index end, const char* message) {
  require(std::all_of(indices.data(), indices.data() + indices.size(),
                      [end](std::int64_t i) { return 0 <= i && i < end; }),
          message);
}

// Keeps the arrays that its Columns look at alive.
class Source {
 public:
  Source(const AnyLayout& x, const AnyLayout& y, const AnyLayout& weights, const AnyLayout& inverse,
         const AnyLayout& least_squares)
      : arrays_{x, y, weights},
        columns_(view(x, "x"), view(y, "y"), view(weights, "weights"), view(inverse, "inverse"),
                 view(least_squares, "least_squares")) {}

  Doubles pack(const Integers& at, const AnyLayout& z, int threads) const {
    require_shape(at, {kAny, kLanes}, "at");
    require_shape(z, {columns_.rows(), kAny}, "z");
    require_below(at, columns_.rows(), "a row does not exist");
    const Strided effects = view(z, "z");
    Doubles result = empty({at.shape(0), effects.cols() + columns_.width(), kLanes});
    without_gil([&, out = result.mutable_data()] {
      columns_.pack(at.data(), at.shape(0), effects, threads, out);
    });
    return result;
  }

  Doubles step_moments(Index first, const Integers& step, const Array<bool>& linked,
                       const Doubles& counts) const {
    require_shape(step, {kAny}, "step");
    require_shape(linked, {step.size()}, "linked");
    require(0 <= first && first <= columns_.rows() - step.size(), "a row does not exist");
    require_below(step, counts.size(), "a step does not exist");
    Doubles result = empty({counts.size(), 3, columns_.width(), columns_.width()});
    without_gil([&, out = result.mutable_data(), size = result.size()] {
      std::fill_n(out, size, 0.0);
      columns_.add_step_moments(first, step.size(), step.data(), linked.data(), out);
    });
    return result;
  }

 private:
  std::vector<AnyLayout> arrays_;
  Columns columns_;
};

}  // namespace

void bind_layout(py::module_& module) {
  using In = const AnyLayout&;
  py::class_<Source>(module, "Columns", py::module_local())
      .def(py::init<In, In, In, In, In>())
      .def("pack", &Source::pack)
      .def("step_moments", &Source::step_moments);
}

}  // namespace longcov::bindings
