// The filter of markov/filter.hpp on bundles, and its derivatives by a backward pass.
#include "engines/bundles.hpp"
#include "markov/filter.hpp"

namespace longcov {

namespace {

// Four small matrices: on the stack if the order is known, so that they can stay in registers.
template <Index kOrder>
struct Scratch {
  explicit Scratch(std::vector<Pack>&) {}
  Pack a[kOrder * kOrder], q[kOrder * kOrder], product[kOrder * kOrder], p[kOrder * kOrder];
};

template <>
struct Scratch<0> {
  explicit Scratch(std::vector<Pack>& heap)
      : a(heap.data()), q(a + heap.size() / 4), product(q + (q - a)), p(product + (q - a)) {}
  Pack *a, *q, *product, *p;
};

template <Index kOrder>
class FilterWorker final : public BundledWorker {
 public:
  explicit FilterWorker(const BundledEngine& engine)
      : BundledWorker(engine),
        d_{engine.model.order},
        size_(d_ * (columns_ + d_)),
        heap_(4 * d_ * d_),
        in_state_(size_),
        in_before_(size_),
        link_(3 * d_) {}

 private:
  // A state is the means, then P. Number 0 comes before the first row, and is all zero.
  Pack* state(Index number) { return states_.data() + number * size_; }
  // Before a row is observed: its signal's means, then P's first row.
  Pack* predicted(Index row) { return predicted_.data() + row * (columns_ + d_); }

  EIGEN_ALWAYS_INLINE void load_transition(Index i, Scratch<kOrder>& scratch) const {
    for (Index k = 0; k < d_ * d_; ++k) scratch.a[k] = outputs_[1 + k][i];
  }

  void whiten(const Bundle& bundle, Range rows, bool for_gradient) override {
    const auto d = d_;
    const Index w = columns_, kept_states = for_gradient ? rows.size() + 1 : 2;
    states_.resize(std::max(length(states_), kept_states * size_));
    predicted_.resize(std::max(length(predicted_), kept_states * (w + d)));
    std::fill_n(state(0), size_, Pack::Zero());
    Scratch<kOrder> scratch(heap_);
    for (Index n = 0, i = rows.begin; i < rows.end; ++n, ++i) {
      Pack *before = state(for_gradient ? n : n & 1), *now = state(for_gradient ? n + 1 : ~n & 1);
      if (n >= bundle.full_rows) {  // Padding must not let an explosive state overflow.
        const Pack alive = (bundle.lengths - static_cast<double>(n)).max(0.0).min(1.0);
        for (Index k = 0; k < size_; ++k) before[k] *= alive;
      }
      load_transition(i, scratch);
      for (Index k = 0; k < triangle(d); ++k) scratch.q[k] = outputs_[1 + d * d + k][i];
      Pack* p = scratch.p;
      move_means(d, scratch.a, before, w, now);
      move_covariance(d, scratch.a, scratch.q, before + d * w, scratch.product, p);
      if (for_gradient) std::copy_n(p, Index{d}, std::copy_n(now, w, predicted(n)));

      const Pack *values = values_at(i), scale = outputs_[0][i], seen = values[w];
      const Pack pivot = seen * (scale * scale * p[0] + nugget_) + (1 - seen);
      const Pack precision = seen / pivot, kept = nugget_ * precision + (1 - seen);
      Pack* __restrict innovations = innovations_[i];
      for (Index j = 0; j < w; ++j) innovations[j] = values[j] - scale * now[j];
      observe(d, scale, precision, kept, innovations, w, now, p);
      for (Index k = 0; k < d * d; ++k) now[d * w + k] = p[k];
      pivot_[i] = pivot;
      precision_[i] = precision;
    }
  }

  // With c = scale P[0], a row adds c e' / F to the means and takes c c' / F from P.
  Pack differentiate(Range rows, const Pack& weight) override {
    const auto d = d_;
    const Index w = columns_, first_response = w - engine_.responses;
    Scratch<kOrder> scratch(heap_);
    Pack *c = link_.data(), *in_gain = c + d, *in_c = in_gain + d, in_nugget = Pack::Zero();
    std::fill(in_state_.begin(), in_state_.end(), Pack::Zero());
    for (Index n = rows.size() - 1, i = rows.end - 1; n >= 0; --n, --i) {
      Pack* __restrict in_means = in_state_.data();
      Pack* __restrict in_p = in_means + d * w;
      const Pack *signal = predicted(n), *first_row = signal + w, *e = innovations_[i];
      const Pack scale = outputs_[0][i], precision = precision_[i];
      Pack in_pivot = differentiate_row(i, weight), in_scale = Pack::Zero();
      for (Index r = 0; r < d; ++r) {
        c[r] = scale * first_row[r];
        in_gain[r] = dot(in_means + r * w, e, w);
      }
      for (Index j = 0; j < w; ++j) {
        Pack in_innovation = 2 * half_slope_[j];
        for (Index r = 0; r < d; ++r) in_innovation += in_means[r * w + j] * c[r];
        in_innovation *= precision;
        in_scale -= in_innovation * signal[j];
        in_means[j] -= scale * in_innovation;
        if (j >= first_response) response_slopes_at(i)[j - first_response] = 0.5 * in_innovation;
      }
      for (Index r = 0; r < d; ++r) {
        const Pack spread = dot(in_p + r * d, c, d);
        in_c[r] = precision * (in_gain[r] - 2 * spread);
        in_pivot -= precision * precision * c[r] * (in_gain[r] - spread);
      }
      in_c[0] += scale * in_pivot;
      in_nugget += in_pivot;
      slopes_[0][i] = in_scale + c[0] * in_pivot + dot(in_c, first_row, d);
      in_p[0] += scale * in_c[0];
      for (Index r = 1; r < d; ++r) in_p[r * d] = in_p[r] += 0.5 * scale * in_c[r];
      differentiate_move(i, state(n), scratch);
    }
    return in_nugget;
  }

  // From the derivatives in the predicted state to those in A, Q and the state `before`.
  EIGEN_ALWAYS_INLINE void differentiate_move(Index i, const Pack* before,
                                              Scratch<kOrder>& scratch) {
    const auto d = d_;
    const Index w = columns_;
    const Pack *in_means = in_state_.data(), *in_p = in_means + d * w;
    Pack* transposed = scratch.p;
    load_transition(i, scratch);
    move_means(d, in_p, scratch.a, d, scratch.product);
    for (Index r = 0; r < d; ++r) {
      for (Index k = 0; k < d; ++k) {
        transposed[k * d + r] = scratch.a[r * d + k];
        slopes_[1 + r * d + k][i] = dot(in_means + r * w, before + k * w, w) +
                                    2 * dot(scratch.product + r * d, before + d * w + k * d, d);
      }
    }
    for_each_cell(d, [&](Index cell, Index r, Index k) {
      slopes_[1 + d * d + cell][i] = (r == k ? 1.0 : 2.0) * in_p[r * d + k];
    });
    move_means(d, transposed, in_means, w, in_before_.data());
    move_means(d, transposed, scratch.product, d, in_before_.data() + d * w);
    in_state_.swap(in_before_);
  }

  const Order<kOrder> d_;
  const Index size_;  // Of one state.
  std::vector<Pack> heap_, states_, predicted_, in_state_, in_before_, link_;
};

}  // namespace

std::unique_ptr<Engine::Worker> make_filter_worker(const BundledEngine& engine) {
  if (engine.model.order == 1) return std::make_unique<FilterWorker<1>>(engine);
  if (engine.model.order == 2) return std::make_unique<FilterWorker<2>>(engine);
  if (engine.model.order == 3) return std::make_unique<FilterWorker<3>>(engine);
  return std::make_unique<FilterWorker<0>>(engine);
}

}  // namespace longcov
