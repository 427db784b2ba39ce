// The logarithm of a program's Jacobian determinant, and its gradient, for a change of variables.
//
// With J the Jacobian and w_i the columns of its inverse, the gradient of ln|J| is the sum of
// H_i w_i, where H_i is output i's Hessian. Each product takes a pass forwards along w_i and one
// backwards from that output.
#pragma once

#include <Eigen/LU>

#include "formula/program.hpp"

namespace longcov {

// One caller's memory. The program has no calls, and an output for each input and then one more.
class Jacobian {
 public:
  explicit Jacobian(const Program& program);

  // Returns ln|J| of the first outputs, plus the last. `gradient` may be null.
  double log_determinant(const double* inputs, double* gradient);

 private:
  // A node that depends on the inputs, and its derivatives in those arguments that do too.
  struct Step {
    Program::Node node;
    double in_a, in_b, in_aa, in_ab, in_bb;
  };
  void bend(Step& step) const;
  // Passes the derivatives in each register back to the inputs.
  void backward(Vector& slopes) const;

  const Program& program_;
  std::vector<Step> steps_;
  std::vector<char> varies_;
  Vector values_, slopes_, tangents_, total_;
  Matrix matrix_;
  Eigen::PartialPivLU<Matrix> factors_;
};

}  // namespace longcov
