// Random variates. The standard fixes the Mersenne twister's stream, but not its distributions'.
#pragma once

#include <cmath>
#include <cstdint>
#include <random>

namespace longcov::bayes {

class Random {
 public:
  explicit Random(std::uint64_t seed) : bits_(seed) {}

  // Strictly between 0 and 1, and never exactly a half.
  double uniform() { return (static_cast<double>(bits_() >> 12) + 0.5) * 0x1p-52; }

  // Marsaglia's polar method, which makes two at a time.
  double normal() {
    has_spare_ = !has_spare_;
    if (!has_spare_) return spare_;
    double u, v, square;
    do {
      u = 2 * uniform() - 1;
      v = 2 * uniform() - 1;
      square = u * u + v * v;
    } while (square >= 1);
    const double scale = std::sqrt(-2 * std::log(square) / square);
    spare_ = v * scale;
    return u * scale;
  }

  // With rate 1, by Marsaglia and Tsang's method. The shape must be positive and finite.
  double gamma(double shape) {
    if (shape < 1) {
      const double larger = gamma(shape + 1);
      return larger * std::pow(uniform(), 1 / shape);
    }
    const double d = shape - 1.0 / 3, c = 1 / std::sqrt(9 * d);
    while (true) {
      const double z = normal(), root = 1 + c * z;
      if (root <= 0) continue;
      const double v = root * root * root, u = uniform(), square = z * z;
      if (u < 1 - 0.0331 * square * square) return d * v;
      if (std::log(u) < square / 2 + d * (1 - v + std::log(v))) return d * v;
    }
  }

 private:
  std::mt19937_64 bits_;
  double spare_ = 0;
  bool has_spare_ = false;
};

}  // namespace longcov::bayes
