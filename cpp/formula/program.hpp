// A recorded formula in single numbers, run forwards for values and backwards for derivatives.
//
// It does whatever does not depend on the row: from an optimiser's coordinates to the parameters,
// and from those to the inputs of each tape. Python records it, so the core knows no model's name.
#pragma once

#include <functional>

#include "formula/operations.hpp"

namespace longcov {

class Program {
 public:
  // Register `out` becomes op(register a, register b); or it is the first result of call `a`.
  struct Node {
    Op op;
    std::int32_t a, b, out;
  };
  // Code that cannot be recorded, such as a user's function.
  struct Call {
    Indices arguments;
    Index results;
    std::function<Vector(const Vector& arguments)> function;
    // From some function's gradient in the results to its gradient in the arguments.
    std::function<Vector(const Vector& arguments, const Vector& gradient)> pull_back;
  };

  // The first `inputs` registers are the inputs. `registers` has the constants in their places.
  Program(Index inputs, Vector registers, std::vector<Node> nodes, std::vector<Call> calls,
          Indices outputs);

  Index inputs() const { return inputs_; }
  Index outputs() const { return length(outputs_); }
  bool has_calls() const { return !calls_.empty(); }
  // Roughly the multiplications in one run.
  double cost() const;

 private:
  friend class ProgramRun;
  friend class Jacobian;
  Index inputs_;
  Vector registers_;
  std::vector<Node> nodes_;
  std::vector<Call> calls_;
  Indices outputs_;
};

// The memory of one run.
class ProgramRun {
 public:
  explicit ProgramRun(const Program& program)
      : program_(program), values_(program.registers_), gradient_(values_.size()) {}

  // Where to write the inputs.
  double* inputs() { return values_.data(); }
  void forward(double* outputs);
  // After forward(): from some function's gradient in the outputs to that in the inputs.
  const double* backward(const double* in_outputs);

 private:
  Vector arguments_of(const Program::Call& call) const { return values_(call.arguments); }

  const Program& program_;
  Vector values_, gradient_;
};

}  // namespace longcov
