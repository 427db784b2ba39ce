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

  // Calls f(item, its factorisation) for each matrix plus its nugget.
  template <class F>
  void for_each_factor(const Doubles& nuggets, F f) const {
    require_shape(nuggets, {size}, "nugget");
    Series series;
    for_each([&, nugget = nuggets.data()](Index item, const double* sd, const double* rho) {
      ad1_factor(sd, rho, p, nugget[item], series);
      f(item, series);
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
  batch.for_each_factor(nugget, [=](Index item, const Series& v) { out[item] = v.logdet(); });
  return result;
}

Doubles batch_solve(const Doubles& sds, const Doubles& rhos, const Doubles& b,
                    const Doubles& nugget) {
  const Ad1Batch batch(sds, rhos);
  require_shape(b, {batch.size, batch.p}, "b");
  Doubles result = copy_of(b);
  double* out = result.mutable_data();
  batch.for_each_factor(nugget,
                        [&](Index item, const Series& v) { v.solve(out + item * batch.p); });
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

// links: (rows, 3) variance, slack and excess; a subject's first row has slack 1 and no excess.
Doubles filter_series(const Doubles& links, double nugget, const Doubles& values, bool whiten) {
  require_shape(links, {kAny, 3}, "links");
  require_shape(values, {links.shape(0), kAny}, "values");
  const ConstMatrixView link(links.data(), 3, links.shape(0));
  const Index width = values.shape(1);
  Doubles result = copy_of(values);
  without_gil([&, out = result.mutable_data()] {
    Series series;
    for (Index i = 0; i < link.cols(); ++i) {
      const double ratio = i > 0 ? std::sqrt(link(0, i) / link(0, i - 1)) : 1;
      series.append(link_from_slack(link(0, i), ratio, link(1, i), link(2, i)), nugget);
    }
    whiten ? series.whiten(out, width) : series.colour(out, width);
  });
  return result;
}

Doubles filter_random(const Integers& starts, const Doubles& z, const Doubles& g,
                      const Doubles& values) {
  require_shape(z, {kAny, kAny}, "z");
  require_shape(g, {z.shape(1), z.shape(1)}, "g");
  require_shape(values, {z.shape(0), kAny}, "values");
  const Indices subjects = to_indices(starts);
  require_starts(subjects, z.shape(0));
  const Matrix covariance = ConstMatrixView(g.data(), z.shape(1), z.shape(1));
  Doubles result = copy_of(values);
  without_gil([&, out = result.mutable_data(), width = values.shape(1)] {
    whiten_random_effects(subjects, z.data(), covariance, out, width);
  });
  return result;
}

}  // namespace

void bind_markov(py::module_& module) {
  module.def("ad1_logdet", &batch_logdet);
  module.def("ad1_solve", &batch_solve);
  module.def("ad1_inverse", &batch_inverse);
  module.def("ad1_covariance", &batch_covariance);
  module.def("filter_series", &filter_series);
  module.def("whiten_random_effects", &filter_random);
}

}  // namespace longcov::bindings
