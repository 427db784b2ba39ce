// NumPy arrays at the border: every shape is checked here, before the core sees a pointer.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <string>

#include "support/types.hpp"

namespace longcov::bindings {

namespace py = pybind11;

// Contiguous and aligned, converted by NumPy if need be.
template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast |
                                 py::detail::npy_api::NPY_ARRAY_ALIGNED_>;
using Doubles = Array<double>;
using Integers = Array<std::int64_t>;

constexpr Index kAny = -1;

inline void require_shape(const py::array& array, const Indices& shape, const char* name) {
  bool matches = array.ndim() == length(shape);
  for (Index axis = 0; matches && axis < length(shape); ++axis) {
    matches = shape[axis] == kAny || shape[axis] == array.shape(axis);
  }
  if (!matches) throw py::value_error(std::string(name) + " has the wrong shape");
}

inline Doubles empty(const Indices& shape) { return Doubles(shape); }

inline Doubles copy_of(const Doubles& array) {
  return Doubles(Indices(array.shape(), array.shape() + array.ndim()), array.data());
}

inline Indices to_indices(const Integers& array) {
  return Indices(array.data(), array.data() + array.size());
}

inline Vector to_vector(const Doubles& array) {
  return Eigen::Map<const Vector>(array.data(), array.size());
}

inline Doubles to_array(const Vector& vector) { return Doubles(vector.size(), vector.data()); }

inline Doubles to_matrix(const Matrix& matrix) {
  return Doubles({matrix.rows(), matrix.cols()}, Matrix(matrix.transpose()).data());
}

// pybind11 turns None into a null pointer.
template <class T>
const std::shared_ptr<T>& present(const std::shared_ptr<T>& pointer) {
  require(pointer != nullptr, "an argument is None");
  return pointer;
}

// Local, because the modules of two instruction sets may be loaded side by side.
template <class T>
py::class_<T, std::shared_ptr<T>> shared_class(py::module_& module, const char* name) {
  return {module, name, py::module_local()};
}

// Wraps a Python function of arrays, for any thread to call. Its last owner needs the GIL.
inline auto in_python(const py::function& function) {
  return [shared = std::make_shared<py::function>(function)](const auto&... vectors) -> Vector {
    const py::gil_scoped_acquire held;
    return to_vector((*shared)(to_array(vectors)...).template cast<Doubles>());
  };
}

// Lends an array to the core without a copy. Its last owner must be destroyed with the GIL held.
template <class T>
Buffer<T> lend(const Array<T>& array) {
  return {std::shared_ptr<const T>(std::make_shared<Array<T>>(array), array.data()), array.size()};
}

template <class F>
void without_gil(F f) {
  const py::gil_scoped_release released;
  f();
}

}  // namespace longcov::bindings
