#include "formula/jacobian.hpp"

#include <array>

namespace longcov {

namespace {

// An operation's second derivatives, in a twice, in a and b, and in b twice. y is its value.
std::array<double, 3> second_derivatives(Op op, double a, double b, double y) {
  switch (op) {  // It has no default, so that the compiler asks for each new operation.
    case Op::kExp:
      return {y, 0, 0};
    case Op::kExpm1:
      return {y + 1, 0, 0};
    case Op::kExprel:
      if (std::abs(a) > 0.02) return {(std::exp(a) - 2 * fast::exprel_slope(a, y)) / a, 0, 0};
      return {1.0 / 3 + a * (0.25 + a * (0.1 + a * (1.0 / 36 + a / 168))), 0, 0};
    case Op::kLog:
      return {-1 / (a * a), 0, 0};
    case Op::kLog1p:
      return {-1 / ((1 + a) * (1 + a)), 0, 0};
    case Op::kSqrt:
      return {-0.25 / (a * y), 0, 0};
    case Op::kTanh:
      return {-2 * y * (1 - y) * (1 + y), 0, 0};
    case Op::kMultiply:
      return {0, 1, 0};
    case Op::kDivide:
      return {0, -1 / (b * b), 2 * y / (b * b)};
    case Op::kPower:
      return {b == 0 || b == 1 ? 0 : b * (b - 1) * std::pow(a, b - 2),
              std::pow(a, b - 1) * (1 + b * std::log(a)), y * std::log(a) * std::log(a)};
    case Op::kGammainc:
      return {0, 0, fast::gammainc_slope(a, b) * ((a - 1) / b - 1)};
    case Op::kNegative:
    case Op::kAdd:
    case Op::kSubtract:
    case Op::kMinimum:
    case Op::kConstant:
    case Op::kColumn:
    case Op::kInput:
    case Op::kGather:
    case Op::kFlags:
    case Op::kCall:
      break;
  }
  return {};
}

}  // namespace

Jacobian::Jacobian(const Program& program)
    : program_(program),
      varies_(program.registers_.size()),
      values_(program.registers_),
      slopes_(values_.size()),
      tangents_(Vector::Zero(values_.size())),
      total_(values_.size()),
      matrix_(program.inputs(), program.inputs()) {
  require(!program.has_calls() && program.outputs() == program.inputs() + 1,
          "the program is no change of variables");
  std::fill_n(varies_.begin(), program.inputs(), true);
  for (const Program::Node& node : program.nodes_) {
    varies_[node.out] = varies_[node.a] || varies_[node.b];
    if (varies_[node.out]) steps_.push_back({node, 0, 0, 0, 0, 0});
    // What no input moves is worked out here, once.
    with_operation(node.op, [&](auto value, auto, auto) {
      values_[node.out] = value(values_[node.a], values_[node.b]);
    });
  }
}

void Jacobian::bend(Step& step) const {
  const auto [op, a, b, out] = step.node;
  const auto found = second_derivatives(op, values_[a], values_[b], values_[out]);
  step.in_aa = varies_[a] ? found[0] : 0;
  step.in_ab = varies_[a] && varies_[b] ? found[1] : 0;
  step.in_bb = varies_[b] ? found[2] : 0;
}

void Jacobian::backward(Vector& slopes) const {
  for (auto step = steps_.rbegin(); step != steps_.rend(); ++step) {
    if (const double given = slopes[step->node.out]; given != 0) {
      slopes[step->node.a] += given * step->in_a;
      slopes[step->node.b] += given * step->in_b;
    }
  }
}

double Jacobian::log_determinant(const double* inputs, double* gradient) {
  const Index size = program_.inputs(), last = program_.outputs_[size];
  double* r = values_.data();
  std::copy_n(inputs, size, r);
  for (Step& step : steps_) {
    const Program::Node& node = step.node;
    with_operation(node.op, [&](auto value, auto in_a, auto in_b) {
      const double a = r[node.a], b = r[node.b], y = r[node.out] = value(a, b);
      step.in_a = varies_[node.a] ? in_a(a, b, y) : 0;
      step.in_b = varies_[node.b] ? in_b(a, b, y) : 0;
    });
  }
  if (size == 0) return r[last];
  for (Index i = 0; i < size; ++i) {
    backward(slopes_.setUnit(program_.outputs_[i]));
    matrix_.row(i) = slopes_.head(size);
  }
  double total = r[last];
  factors_.compute(matrix_);
  for (Index i = 0; i < size; ++i) total += std::log(std::abs(factors_.matrixLU()(i, i)));
  if (!gradient) return total;

  for (Step& step : steps_) bend(step);
  matrix_ = factors_.inverse();
  total_.setUnit(last);
  double* t = tangents_.data();
  for (Index i = 0; i < size; ++i) {
    backward(slopes_.setUnit(program_.outputs_[i]));
    tangents_.head(size) = matrix_.col(i);
    for (const Step& step : steps_) {
      const auto [op, a, b, out] = step.node;
      t[out] = step.in_a * t[a] + step.in_b * t[b];
      if (slopes_[out] == 0) continue;
      total_[a] += slopes_[out] * (step.in_aa * t[a] + step.in_ab * t[b]);
      total_[b] += slopes_[out] * (step.in_ab * t[a] + step.in_bb * t[b]);
    }
  }
  backward(total_);
  std::copy_n(total_.data(), size, gradient);
  return total;
}

}  // namespace longcov
