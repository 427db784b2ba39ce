// exp and expm1 without calls or branches, so that a loop over them is vectorised. Eigen's expm1
// takes an exp, a log and a division, and is the whole cost of a likelihood on irregular times.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>

namespace longcov::fast {

constexpr double kLargestExponent = 700;

// e^x = power (1 + rest), where power is a power of two.
struct SplitExponential {
  double power;
  double rest;
};

inline SplitExponential split_exponential(double x) {
  constexpr double kLog2E = 1.4426950408889634;
  constexpr double kLn2High = 0x1.62e42feep-1;  // Short, so that its product with n is exact.
  constexpr double kLn2Low = 0x1.a39ef35793c76p-33;
  constexpr double kRounder = 0x1.8p52 + 1023;  // Adding it leaves n + 1023 in the low bits.

  x = x < -kLargestExponent ? -kLargestExponent : x;
  x = x > kLargestExponent ? kLargestExponent : x;
  const double rounded = x * kLog2E + kRounder;
  const double n = rounded - kRounder;
  const double r = x - n * kLn2High - n * kLn2Low;

  // Taylor's series to r^13 is exact to rounding for |r| <= ln(2) / 2. Its even and odd terms are
  // summed apart, which halves the chain of dependent operations.
  const double s = r * r;
  const double even =
      1. / 2 +
      s * (1. / 24 + s * (1. / 720 + s * (1. / 40320 + s * (1. / 3628800 + s * (1. / 479001600)))));
  const double odd =
      1. / 6 + s * (1. / 120 + s * (1. / 5040 + s * (1. / 362880 +
                                                     s * (1. / 39916800 + s * (1. / 6227020800)))));

  std::uint64_t bits;
  std::memcpy(&bits, &rounded, sizeof bits);
  bits <<= 52;
  double power;
  std::memcpy(&power, &bits, sizeof power);
  return {power, r + s * (even + r * odd)};
}

inline double overflowed(double x, double value) {
  return x > kLargestExponent ? std::numeric_limits<double>::infinity() : value;
}

inline double exp(double x) {
  const auto [power, rest] = split_exponential(x);
  return x < -kLargestExponent ? 0 : overflowed(x, power * rest + power);
}

inline double expm1(double x) {
  const auto [power, rest] = split_exponential(x);
  return overflowed(x, power * rest + (power - 1));
}

// (e^x - 1) / x, which is 1 at 0.
inline double exprel(double x) {
  const double value = expm1(x) / x;
  return x == 0 ? 1 : value;
}

// The derivative of exprel, given its value. Near 0 the exact form cancels, and a series takes
// over.
inline double exprel_slope(double x, double value) {
  const double series = 1. / 2 + x * (1. / 3 + x * (1. / 8 + x * (1. / 30 + x * (1. / 144))));
  const double exact = value + (1 - value) / x;
  return x * x < 1e-4 ? series : exact;
}

}  // namespace longcov::fast
