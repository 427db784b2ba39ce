// An objective as Python holds it, with the memory that its evaluations use again.
#pragma once

#include <cstring>
#include <utility>

#include "bindings/arrays.hpp"
#include "likelihood/likelihood.hpp"

namespace longcov::bindings {

// Reads floats from an array, a list, a tuple, or a dict with these names. Python reads any other
// form.
inline bool read_plain(py::handle given, const std::vector<py::str>& names, Vector& values) {
  const Index size = values.size();
  double* out = values.data();
  PyObject* object = given.ptr();
  const auto read = [&](Index j, PyObject* item) {
    if (!item || !(PyFloat_Check(item) || PyLong_CheckExact(item))) return false;
    out[j] = PyFloat_AsDouble(item);
    if (out[j] == -1 && PyErr_Occurred()) throw py::error_already_set();
    return true;
  };
  bool is_read = true;
  if (PyDict_CheckExact(object)) {
    is_read = PyDict_Size(object) == size && length(names) == size;
    for (Index j = 0; is_read && j < size; ++j)
      is_read = read(j, PyDict_GetItem(object, names[j].ptr()));
  } else if (PyList_CheckExact(object) || PyTuple_CheckExact(object)) {
    is_read = PySequence_Fast_GET_SIZE(object) == size;
    for (Index j = 0; is_read && j < size; ++j)
      is_read = read(j, PySequence_Fast_GET_ITEM(object, j));
  } else if ((is_read = py::array_t<double>::check_(given))) {
    const auto array = py::reinterpret_borrow<py::array>(given);
    is_read = array.ndim() == 1 && array.shape(0) == size;
    for (Index j = 0; is_read && j < size; ++j) {
      std::memcpy(out + j, static_cast<const char*>(array.data()) + j * array.strides(0),
                  sizeof(double));
    }
  }
  return is_read;
}

inline void check_signals() {
  const py::gil_scoped_acquire held;
  if (PyErr_CheckSignals() != 0) throw py::error_already_set();
}

// Calls f() without the GIL, unless work of this cost is too quick for that to pay.
template <class F>
void at_cost(double cost, F f) {
  cost < 1e5 ? f() : without_gil(f);
}

class HeldObjective {
 public:
  // `names` are the coordinates', by which a dict may give a point.
  HeldObjective(const std::shared_ptr<Likelihood>& likelihood,
                const std::shared_ptr<Program>& front, const Doubles& lower, const Doubles& upper,
                const std::vector<py::str>& given_names, int most_threads)
      : objective{present(likelihood), present(front), to_vector(lower), to_vector(upper)},
        names(given_names),
        threads(most_threads) {
    objective.check();
  }

  // Calls f(evaluator), without the GIL unless `evaluations` are too quick for that to pay.
  template <class F>
  void with_evaluator(double scale, Index evaluations, F f) {
    // A second Python thread, or a callback that comes back in, gets memory of its own. So does a
    // large problem, which should not hold it for good.
    const double cost = objective.likelihood->cost();
    const bool reuses = cost < 1e8 && !std::exchange(is_busy_, true);
    const std::unique_ptr<bool, void (*)(bool*)> lease(reuses ? &is_busy_ : nullptr,
                                                       [](bool* busy) { *busy = false; });
    std::optional<Evaluator> own;
    std::optional<Evaluator>& evaluator = reuses ? kept_ : own;
    if (!evaluator) evaluator.emplace(objective, threads).heartbeat = check_signals;
    evaluator->scale = scale;
    evaluator->evaluations = 0;
    // A kept evaluator's threads must end with the call, even one that throws.
    const std::unique_ptr<Evaluator, void (*)(Evaluator*)> dismissal(
        &*evaluator, [](Evaluator* each) { each->rest(); });
    at_cost(cost * static_cast<double>(evaluations), [&] { f(*evaluator); });
  }

  const Objective objective;
  const std::vector<py::str> names;
  const int threads;

 private:
  std::optional<Evaluator> kept_;
  bool is_busy_ = false;  // The GIL guards it.
};

void bind_searches(py::class_<HeldObjective, std::shared_ptr<HeldObjective>>& objective);

}  // namespace longcov::bindings
