#include "bindings/arrays.hpp"
#include "markov/ad1.hpp"

namespace longcov::bindings {
namespace {

// sd: (batch, p), rho: (batch, p - 1).
struct Ad1Batch {
  Ad1Batch(const Doubles& sds, const Doubles& rhos) : sd_(sds.data()), rho_(rhos.data()) {
    require_shape(sds, {kAny, kAny}, "sd");
    size = sds.shape(0);
    p = sds.shape(1);
    require(p > 0, "sd must not be empty");
    require_shape(rhos, {size, p - 1}, "rho");
  }

  // Calls f(item, sd, rho) for each matrix.
  template <class F>
  void for_each(F f) const {
    without_gil([&] {
      for (Index item = 0; item < size; ++item) f(item, sd_ + item * p, rho_ + item * (p - 1));
    });
  }

  Index size, p;

 private:
  const double* sd_;
  const double* rho_;
};

Doubles batch_logdet(const Doubles& sds, const Doubles& rhos, const Doubles& nugget) {
  const Ad1Batch batch(sds, rhos);
  Doubles result = empty({batch.size});
  double* out = result.mutable_data();
  require_shape(nugget, {batch.size}, "nugget");
  batch.for_each([&](Index item, const double* sd, const double* rho) {
    out[item] = ad1_logdet(sd, rho, batch.p, nugget.data()[item]);
  });
  return result;
}

Doubles batch_solve(const Doubles& sds, const Doubles& rhos, const Doubles& b,
                    const Doubles& nugget) {
  const Ad1Batch batch(sds, rhos);
  require_shape(b, {batch.size, batch.p}, "b");
  Doubles result = copy_of(b);
  double* out = result.mutable_data();
  require_shape(nugget, {batch.size}, "nugget");
  batch.for_each([&](Index item, const double* sd, const double* rho) {
    ad1_solve(sd, rho, batch.p, nugget.data()[item], out + item * batch.p);
  });
  return result;
}

std::pair<Doubles, Doubles> batch_inverse(const Doubles& sds, const Doubles& rhos) {
  const Ad1Batch batch(sds, rhos);
  const Index p = batch.p;
  Doubles diagonals = empty({batch.size, p}), offs = empty({batch.size, p - 1});
  double *diagonal = diagonals.mutable_data(), *off = offs.mutable_data();
  batch.for_each([=](Index item, const double* sd, const double* rho) {
    ad1_inverse(sd, rho, p, diagonal + item * p, off + item * (p - 1));
  });
  return {diagonals, offs};
}

Doubles batch_covariance(const Doubles& sds, const Doubles& rhos) {
  const Ad1Batch batch(sds, rhos);
  const Index p = batch.p;
  Doubles result = empty({batch.size, p, p});
  double* out = result.mutable_data();
  batch.for_each([=](Index item, const double* sd, const double* rho) {
    ad1_covariance(sd, rho, p, out + item * p * p);
  });
  return result;
}

}  // namespace

void bind_markov(py::module_& module) {
  module.def("ad1_logdet", &batch_logdet);
  module.def("ad1_solve", &batch_solve);
  module.def("ad1_inverse", &batch_inverse);
  module.def("ad1_covariance", &batch_covariance);
}

}  // namespace longcov::bindings
