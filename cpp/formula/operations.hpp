// The operations that a recorded formula may use, each with its derivatives.
#pragma once

#include <cmath>

#include "support/exponential.hpp"
#include "support/types.hpp"

namespace longcov {

enum class Op : std::int32_t {
  // Leaves. `a` picks a constant, a column, an input, a column of indices of inputs, a column of
  // flags, or a call.
  kConstant,
  kColumn,
  kInput,
  kGather,
  kFlags,
  kCall,
  // Functions of `a`.
  kNegative,
  kExp,
  kExpm1,
  kExprel,
  kLog,
  kLog1p,
  kSqrt,
  kTanh,
  // Functions of `a` and `b`.
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kMinimum,
  kPower,
  kGammainc,
};

inline bool is_function(Op op) { return Op::kNegative <= op && op <= Op::kGammainc; }

// Calls visit(value, in_a, in_b). The first takes (a, b); the derivatives take (a, b, value).
template <class Visit>
EIGEN_ALWAYS_INLINE void with_operation(Op op, Visit visit) {
#define LONGCOV_OPERATION(name, value, in_a, in_b)                          \
  case Op::name:                                                            \
    return visit([](double a, [[maybe_unused]] double b) { return value; }, \
                 []([[maybe_unused]] double a, [[maybe_unused]] double b,   \
                    [[maybe_unused]] double y) { return in_a; },            \
                 []([[maybe_unused]] double a, [[maybe_unused]] double b,   \
                    [[maybe_unused]] double y) { return in_b; })
  // clang-format off
  switch (op) {
    LONGCOV_OPERATION(kNegative, -a,                 -1.0,                     0.0);
    LONGCOV_OPERATION(kExp,      std::exp(a),        y,                        0.0);
    LONGCOV_OPERATION(kExpm1,    std::expm1(a),      y + 1,                    0.0);
    LONGCOV_OPERATION(kExprel,   fast::exprel(a),    fast::exprel_slope(a, y), 0.0);
    LONGCOV_OPERATION(kLog,      std::log(a),        1 / a,                    0.0);
    LONGCOV_OPERATION(kLog1p,    std::log1p(a),      1 / (1 + a),              0.0);
    LONGCOV_OPERATION(kSqrt,     std::sqrt(a),       0.5 / y,                  0.0);
    LONGCOV_OPERATION(kTanh,     std::tanh(a),       (1 - y) * (1 + y),        0.0);
    LONGCOV_OPERATION(kAdd,      a + b,              1.0,                      1.0);
    LONGCOV_OPERATION(kSubtract, a - b,              1.0,                      -1.0);
    LONGCOV_OPERATION(kMultiply, a * b,              b,                        a);
    LONGCOV_OPERATION(kDivide,   a / b,              1 / b,                    -y / b);
    LONGCOV_OPERATION(kMinimum,  b < a ? b : a,      b < a ? 0.0 : 1.0,        b < a ? 1.0 : 0.0);
    LONGCOV_OPERATION(kPower,    std::pow(a, b),     b == 0 ? 0 : b * std::pow(a, b - 1),
                                                     y == 0 ? 0 : y * std::log(a));
    LONGCOV_OPERATION(kGammainc, fast::gammainc(a, b), 0.0,                    fast::gammainc_slope(a, b));
    default: break;
  }
    // clang-format on
#undef LONGCOV_OPERATION
}

}  // namespace longcov
