#include "bindings/arrays.hpp"

#if defined(_MSC_VER) && defined(_M_X64)
#include <intrin.h>
#endif

namespace longcov::bindings {

void bind_bayes(py::module_& module);
void bind_density(py::module_& module);
void bind_engines(py::module_& module);
void bind_factor(py::module_& module);
void bind_formula(py::module_& module);
void bind_likelihood(py::module_& module);
void bind_markov(py::module_& module);
void bind_table(py::module_& module);

namespace {

// Whether both the processor and the operating system can run AVX2 and FMA.
bool supports_avx2() {
#if defined(_MSC_VER) && defined(_M_X64)
  constexpr int kFmaXsaveAvx = 1 << 12 | 1 << 27 | 1 << 28, kAvx2 = 1 << 5;
  int basic[4], extended[4];
  __cpuid(basic, 1);
  __cpuidex(extended, 7, 0);
  return (basic[2] & kFmaXsaveAvx) == kFmaXsaveAvx && (extended[1] & kAvx2) &&
         (_xgetbv(0) & 6) == 6;
#elif defined(__x86_64__)
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return false;
#endif
}

}  // namespace

PYBIND11_MODULE(LONGCOV_MODULE, module) {
  module.attr("LANES") = kLanes;
  module.def("supports_avx2", &supports_avx2);
  bind_bayes(module);
  bind_formula(module);
  bind_engines(module);
  bind_factor(module);
  bind_likelihood(module);
  bind_density(module);
  bind_markov(module);
  bind_table(module);
}

}  // namespace longcov::bindings
