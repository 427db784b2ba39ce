// The scalar Markov step on bundles. In the notation of markov/step.hpp, row i has
//   multiplier = off / pivot[i - 1],   pivot = diagonal - multiplier * off,
//   innovation = value - phi * value[i - 1] - multiplier * innovation[i - 1].
//
// A filter of order 1 gives the same. This form has no chain from row to row unless there is a
// nugget, and needs no root for a constant variance.
#include "engines/bundles.hpp"
#include "markov/step.hpp"
#include "support/log_sum.hpp"

namespace longcov {

namespace {

template <bool kNugget, bool kExcess>
class StreamWorker final : public BundledWorker {
  static constexpr bool kTridiagonal = kNugget || kExcess;

 public:
  explicit StreamWorker(const BundledEngine& engine)
      : BundledWorker(engine),
        variance_varies_(engine.model.tape->varies(0)),
        ratio_(engine.longest_block),
        multiplier_(engine.longest_block),
        later_(columns_),
        carried_(engine.responses) {}

 private:
  EIGEN_ALWAYS_INLINE Link<Pack> link(Index i) const {
    return link_from_slack<Pack>(outputs_[0][i], variance_varies_ ? ratio_[i] : Pack::Ones(),
                                 outputs_[1][i], kExcess ? outputs_[2][i] : Pack::Zero());
  }

  void whiten(const Bundle& bundle, Range rows, bool) override {
    const Index first = rows.begin, columns = columns_, stride = engine_.stride();
    const Index skipped = columns - stride;
    const Pack intercept = Pack::Constant(engine_.intercept.value_or(0));
    const double nugget = nugget_;
    outputs_[1][first].setOnes();
    outputs_[2][first].setZero();
    ratio_[first].setOnes();
    for (Index i = first + 1; variance_varies_ && i < rows.end; ++i) {
      ratio_[i] = (outputs_[0][i] / outputs_[0][i - 1]).sqrt();
    }
    Pack precision = Pack::Zero();
    const Pack* values = values_at(first);
    for (Index i = first; i < rows.end; ++i, values += stride) {
      const auto step = markov_step<kNugget, kExcess>(link(i), nugget);
      Pack pivot = step.diagonal, live = Pack::Ones();
      const Pack multiplier = step.off * precision;
      if constexpr (kTridiagonal) {
        pivot -= (step.off * step.off) * precision;
        multiplier_[i] = multiplier;
      }
      if (i - first >= bundle.full_rows) {
        live = (bundle.lengths - static_cast<double>(i - first)).max(0.0).min(1.0);
        pivot = live * pivot + (1 - live);
      }
      pivot_[i] = pivot;
      precision_[i] = precision = live / pivot;

      Pack* __restrict innovations = innovations_[i];
      if (i == first) {
        innovations[0] = intercept;
        std::copy_n(values, stride, innovations + skipped);
        continue;
      }
      const auto innovate = [&](Index j, const Pack& now, const Pack& before) {
        Pack change = now - step.phi * before;
        if constexpr (kTridiagonal) change -= multiplier * innovations[j - columns];
        innovations[j] = change;
      };
      if (skipped) innovate(0, intercept, intercept);
      for (Index j = 0; j < stride; ++j) innovate(j + skipped, values[j], values[j - stride]);
    }
    // A nugget could otherwise make up for variances that are all negative.
    if (kNugget && !(outputs_[0][first].minCoeff() > 0)) pivot_[first].setConstant(kNaN);
  }

  Pack differentiate(Range rows, const Pack& weight) override {
    const Index first = rows.begin, stride = engine_.stride(), skipped = columns_ - stride;
    const Pack intercept = Pack::Constant(engine_.intercept.value_or(0));
    const Pack* half_slope = half_slope_.data();
    Pack* __restrict later = later_.data();  // What row i + 1 adds to the innovations' slopes.
    Pack later_pivot = Pack::Zero(), later_log_ratio = Pack::Zero(), in_nugget = Pack::Zero();
    if constexpr (kTridiagonal) std::fill_n(later, columns_, Pack::Zero());
    ReadAhead ahead = read_ahead(rows_.size() + first, rows.size());
    for (Index i = rows.end - 1; i >= first; --i) {
      for (Index j = 0; j < stride; j += 2) ahead.step();
      const Pack in_pivot = differentiate_row(i, weight) + later_pivot;
      if (engine_.responses) keep_slopes(i, rows.end);
      Step<Pack> given{Pack::Zero(), in_pivot, Pack::Zero()};
      if (i > first) {
        const Pack *before = values_at(i - 1), *innovations = innovations_[i - 1];
        const Pack twice = 2 * precision_[i];
        const Pack multiplier = kTridiagonal ? multiplier_[i] : Pack::Zero();
        Pack in_multiplier = Pack::Zero();
        const auto pass_back = [&](Index j, const Pack& value) {
          Pack slope = twice * half_slope[j];
          if constexpr (kTridiagonal) {
            slope += later[j];
            later[j] = -multiplier * slope;
            in_multiplier -= slope * innovations[j];
          }
          given.phi -= slope * value;
        };
        if (skipped) pass_back(0, intercept);
        for (Index j = 0; j < stride; ++j) pass_back(j + skipped, before[j]);
        if constexpr (kTridiagonal) {
          in_multiplier *= precision_[i - 1];
          given.off = in_multiplier - 2 * multiplier * in_pivot;
          later_pivot = multiplier * (multiplier * in_pivot - in_multiplier);
        }
      }
      const auto slopes = markov_step_slopes<kNugget, kExcess>(link(i), nugget_, given);
      slopes_[0][i] = slopes.variance;
      if (variance_varies_) {
        slopes_[0][i] += (slopes.log_ratio - later_log_ratio) / (2 * outputs_[0][i]);
        later_log_ratio = slopes.log_ratio;
      }
      slopes_[1][i] = slopes.slack;
      if constexpr (kExcess) slopes_[2][i] = slopes.excess;
      if constexpr (kNugget) in_nugget += slopes.nugget;
    }
    slopes_[1][first].setZero();
    slopes_[2][first].setZero();
    return in_nugget;
  }

  // A value enters its own innovation, and that of the next row through phi.
  EIGEN_ALWAYS_INLINE void keep_slopes(Index i, Index end) {
    const Index r = engine_.responses;
    const Pack phi = link(i).rho * link(i).ratio;
    Pack* out = response_slopes_at(i);
    for (Index j = 0, column = columns_ - r; j < r; ++j, ++column) {
      Pack slope = precision_[i] * half_slope_[column];
      if constexpr (kTridiagonal) slope += 0.5 * later_[column];
      out[j] = i + 1 < end ? Pack(slope - carried_[j]) : slope;
      carried_[j] = phi * slope;
    }
  }

  const bool variance_varies_;
  std::vector<Pack> ratio_, multiplier_, later_, carried_;
};

}  // namespace

std::unique_ptr<Engine::Worker> make_stream_worker(const BundledEngine& engine) {
  if (engine.model.tape->outputs() == 3) {
    if (engine.model.nugget) return std::make_unique<StreamWorker<true, true>>(engine);
    return std::make_unique<StreamWorker<false, true>>(engine);
  }
  if (engine.model.nugget) return std::make_unique<StreamWorker<true, false>>(engine);
  return std::make_unique<StreamWorker<false, false>>(engine);
}

}  // namespace longcov
