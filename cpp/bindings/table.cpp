// The headers in table/ give each argument's meaning and shape.
#include <cstring>

#include "bindings/columns.hpp"
#include "table/labels.hpp"
#include "table/moments.hpp"
#include "table/rows.hpp"

namespace longcov::bindings {

namespace {

// Hands a vector's memory to NumPy.
template <class T>
Array<T> moved(std::vector<T> values) {
  auto* held = new std::vector<T>(std::move(values));
  const py::capsule owner(held, [](void* each) { delete static_cast<std::vector<T>*>(each); });
  return Array<T>(length(*held), held->data(), owner);
}

// Like pandas' own codes, these are narrow but have room to add 1.
py::array narrowed(std::vector<std::int32_t> codes, Index levels) {
  if (levels > INT8_MAX) return moved(std::move(codes));
  return moved(std::vector<std::int8_t>(codes.begin(), codes.end()));
}

// Returns the codes, and the distinct texts in order.
py::tuple finished(TextCoder& coder) {
  py::list labels;
  for (const std::string_view text : coder.finish()) labels.append(py::str(text));
  return py::make_tuple(narrowed(std::move(coder.codes), length(labels)), labels);
}

// One chunk of Arrow's large strings: its flags of validity, offsets, bytes, first row and rows.
using Chunk =
    std::tuple<std::optional<py::buffer>, py::buffer, std::optional<py::buffer>, Index, Index>;

py::tuple code_arrow_texts(const std::vector<Chunk>& chunks, Index rows) {
  require(within(rows, kMostRows), "a size is impossible");
  std::vector<py::buffer_info> held;
  const auto bytes_of = [&](const std::optional<py::buffer>& buffer) -> std::string_view {
    if (!buffer) return {};
    const py::buffer_info& info = held.emplace_back(buffer->request());
    require(info.ndim == 1 && info.strides[0] == 1, "a buffer must hold bytes");
    return {static_cast<const char*>(info.ptr), static_cast<std::size_t>(info.size)};
  };
  TextCoder coder(std::min<Index>(rows, 1 << 27));
  for (const auto& [validity, offset_buffer, buffer, first, count] : chunks) {
    const auto valid = bytes_of(validity), offsets = bytes_of(offset_buffer),
               all = bytes_of(buffer);
    require(within(first, kMostRows) && within(count, kMostRows), "a size is impossible");
    require(!count || (8 * (first + count) < length(offsets) - 7 &&
                       (!validity || first + count <= 8 * length(valid))),
            "a buffer is too short");
    for (Index i = first; i < first + count; ++i) {
      if (validity && !(valid[i / 8] >> i % 8 & 1)) {
        coder.add_missing();
        continue;
      }
      std::int64_t ends[2];
      std::memcpy(ends, offsets.data() + 8 * i, sizeof ends);
      require(0 <= ends[0] && ends[0] <= ends[1] && ends[1] <= length(all), "a text is outside");
      coder.add(all.substr(ends[0], ends[1] - ends[0]));
    }
  }
  return finished(coder);
}

// The same for Python's strings, among which anything else is missing. Returns None if one has no
// UTF-8, or is of a subclass, which may compare in a way of its own.
py::object code_python_texts(const py::array& objects) {
  require(objects.dtype().kind() == 'O' && objects.ndim() == 1, "the texts must be objects");
  TextCoder coder(objects.size());
  for (Index i = 0; i < objects.size(); ++i) {
    PyObject* each;
    std::memcpy(&each, static_cast<const char*>(objects.data()) + i * objects.strides(0),
                sizeof each);
    if (!each || !PyUnicode_Check(each)) {
      coder.add_missing();
      continue;
    }
    Py_ssize_t size = 0;
    const char* text = PyUnicode_CheckExact(each) ? PyUnicode_AsUTF8AndSize(each, &size) : nullptr;
    if (!text) {
      PyErr_Clear();
      return py::none();
    }
    coder.add({text, static_cast<std::size_t>(size)});
  }
  return finished(coder);
}

// Returns the codes among the levels that occur, and those levels; or None if all of them do.
template <class Code>
py::object drop_unused(const Array<Code>& codes, Index levels) {
  require(within(levels, INT32_MAX), "a size is impossible");
  std::vector<std::int32_t> places(levels, -1);
  const Index count = rank_used(codes.data(), codes.size(), places);
  if (count == levels) return py::none();
  std::vector<std::int32_t> found(codes.data(), codes.data() + codes.size());
  for (std::int32_t& code : found) code = code < 0 ? code : places[code];
  Indices used;
  for (Index j = 0; j < levels; ++j) {
    if (places[j] >= 0) used.push_back(j);
  }
  return py::make_tuple(narrowed(std::move(found), count), moved(std::move(used)));
}

py::object used_levels(const py::array& codes, Index levels) {
  return codes.itemsize() == 1 ? drop_unused<std::int8_t>(codes, levels)
                               : drop_unused<std::int32_t>(codes, levels);
}

// Returns the subjects' starts, and the order or None.
py::tuple sort_rows(const Integers& runs, const Integers& subject_of_run, const AnyLayout& time,
                    int threads) {
  RowOrder rows(to_indices(runs), to_indices(subject_of_run), view(time), threads);
  if (rows.order.empty()) return py::make_tuple(moved(std::move(rows.starts)), py::none());
  return py::make_tuple(moved(std::move(rows.starts)), moved(std::move(rows.order)));
}

// Returns the factor and the inverse, or None.
py::object cross_product_factor(const AnyLayout& x, const AnyLayout& y, int threads) {
  const Strided left = view(x), right = view(y);
  Matrix factor, inverse;
  bool is_sound = false;
  without_gil([&] { is_sound = factor_by_cross_products(left, right, threads, factor, inverse); });
  if (!is_sound) return py::none();
  return py::make_tuple(to_matrix(factor), to_matrix(inverse));
}

py::tuple neighbours(const AnyLayout& residuals, const Array<bool>& follows, const AnyLayout& time,
                     Index most) {
  require_shape(follows, {view(residuals).rows()}, "follows");
  Neighbours found(view(residuals), follows.data(), view(time), most);
  return py::make_tuple(moved(std::move(found.later)), found.correlation);
}

py::tuple visit_moments(const AnyLayout& residuals, const Array<bool>& follows,
                        const Integers& visit, Index visits) {
  require_shape(follows, {view(residuals).rows()}, "follows");
  require_shape(visit, {follows.size()}, "visit");
  const VisitMoments found(view(residuals), follows.data(), visit.data(), visits);
  return py::make_tuple(to_matrix(found.products), to_matrix(found.squares), found.is_complete);
}

}  // namespace

void bind_table(py::module_& module) {
  module.def("code_arrow_texts", &code_arrow_texts);
  module.def("code_python_texts", &code_python_texts);
  module.def("used_levels", &used_levels);
  module.def("all_finite", [](const AnyLayout& matrix) { return all_finite(view(matrix)); });
  module.def("sort_rows", &sort_rows);
  module.def("cross_product_factor", &cross_product_factor);
  module.def("neighbours", &neighbours);
  module.def("matching_rate", [](const Doubles& gaps, double decay) {
    return matching_rate(to_vector(gaps), decay);
  });
  module.def("visit_moments", &visit_moments);
}

}  // namespace longcov::bindings
