#include "bindings/arrays.hpp"
#include "formula/program.hpp"
#include "formula/tape.hpp"

namespace longcov::bindings {

namespace {

// The names of the operations, in the order of Op. Those past the leaves are NumPy's or SciPy's.
const std::vector<std::string> kOperations = {
    "constant", "column",   "input",    "gather", "flags",   "call",  "negative",
    "exp",      "expm1",    "exprel",   "log",    "log1p",   "sqrt",  "tanh",
    "add",      "subtract", "multiply", "divide", "minimum", "power", "gammainc"};

// nodes: (nodes, 3) operation, a and b.
std::shared_ptr<Tape> make_tape(const Array<std::int32_t>& nodes, const Integers& outputs,
                                std::vector<double> constants, const std::vector<Doubles>& columns,
                                const std::vector<Array<std::int32_t>>& indices,
                                const std::vector<Array<std::uint8_t>>& flags, Index inputs,
                                Index rows) {
  require_shape(nodes, {kAny, 3}, "nodes");
  std::vector<Tape::Node> list;
  for (const std::int32_t* at = nodes.data(); at != nodes.data() + nodes.size(); at += 3) {
    list.push_back({static_cast<Op>(at[0]), at[1], at[2]});
  }
  const auto lent = [](const auto& arrays) {
    std::vector<decltype(lend(arrays[0]))> buffers;
    for (const auto& array : arrays) buffers.push_back(lend(array));
    return buffers;
  };
  return std::make_shared<Tape>(list, to_indices(outputs), constants, lent(columns), lent(indices),
                                lent(flags), inputs, rows);
}

using PythonCall = std::tuple<Integers, Index, py::function, py::function>;

// nodes: (nodes, 4) operation, a, b and out. calls: arguments, results, function and pull-back.
std::shared_ptr<Program> make_program(Index inputs, const Doubles& registers,
                                      const Array<std::int32_t>& nodes,
                                      const std::vector<PythonCall>& calls,
                                      const Integers& outputs) {
  require_shape(nodes, {kAny, 4}, "nodes");
  std::vector<Program::Node> list;
  for (const std::int32_t* at = nodes.data(); at != nodes.data() + nodes.size(); at += 4) {
    list.push_back({static_cast<Op>(at[0]), at[1], at[2], at[3]});
  }
  std::vector<Program::Call> wrapped;
  for (const auto& [arguments, results, function, pull_back] : calls) {
    wrapped.push_back({to_indices(arguments), results, in_python(function), in_python(pull_back)});
  }
  return std::make_shared<Program>(inputs, to_vector(registers), list, wrapped,
                                   to_indices(outputs));
}

// (count, inputs) -> (count, outputs).
Doubles run(const Program& program, const Doubles& inputs) {
  require_shape(inputs, {kAny, program.inputs()}, "inputs");
  Doubles outputs = empty({inputs.shape(0), program.outputs()});
  ProgramRun memory(program);
  for (Index j = 0; j < inputs.shape(0); ++j) {
    std::copy_n(inputs.data() + j * program.inputs(), program.inputs(), memory.inputs());
    memory.forward(outputs.mutable_data() + j * program.outputs());
  }
  return outputs;
}

// (count, inputs) -> (count, outputs, inputs).
Doubles jacobian(const Program& program, const Doubles& inputs) {
  const Index n = program.inputs();
  require_shape(inputs, {kAny, n}, "inputs");
  Doubles result = empty({inputs.shape(0), program.outputs(), n});
  ProgramRun memory(program);
  Vector unit(program.outputs());
  double* out = result.mutable_data();
  for (Index j = 0; j < inputs.shape(0); ++j) {
    std::copy_n(inputs.data() + j * n, n, memory.inputs());
    memory.forward(unit.data());
    for (Index k = 0; k < unit.size(); ++k) {
      out = std::copy_n(memory.backward(unit.setUnit(k).data()), n, out);
    }
  }
  return result;
}

}  // namespace

void bind_formula(py::module_& module) {
  module.attr("OPERATIONS") = kOperations;
  shared_class<Tape>(module, "Tape").def(py::init(&make_tape));
  shared_class<Program>(module, "Program")
      .def(py::init(&make_program))
      .def("run", &run)
      .def("jacobian", &jacobian);
}

}  // namespace longcov::bindings
