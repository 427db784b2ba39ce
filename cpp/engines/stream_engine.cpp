#include "engines/stream_engine.hpp"

#include "engines/random_effects.hpp"
#include "markov/step.hpp"
#include "support/log_sum.hpp"

namespace longcov {
namespace {

constexpr Index kRowsPerBlock = TapePlayer::kStrip / kLanes;

}  // namespace

// Rows count from the start of the block. In the notation of markov/step.hpp, row i has
//   multiplier = off / pivot[i - 1],   pivot = diagonal - multiplier * off,
//   innovation = value - phi * value[i - 1] - multiplier * innovation[i - 1].
template <bool kNugget, bool kExcess>
class StreamEngine::StreamWorker : public Engine::Worker {
  static constexpr bool kTridiagonal = kNugget || kExcess;

 public:
  explicit StreamWorker(const StreamEngine& engine)
      : engine_(engine),
        stride_(engine.effects_ + engine.width()),
        variance_varies_(engine.tape().varies(0)),
        outputs_(3, engine.longest_block_),
        slopes_(3, engine.longest_block_),
        innovations_(engine.longest_block_, stride_),
        square_(whole_tiles(engine.width()), whole_tiles(engine.width())),
        ratio_(engine.longest_block_),
        multiplier_(engine.longest_block_),
        pivot_(engine.longest_block_),
        precision_(engine.longest_block_),
        half_slope_(stride_ + kTile),
        later_(stride_),
        random_(engine.effects_, engine.width()) {}

  double sums(Range blocks, const double* inputs, TapePlayer& tape, Matrix& gram) override {
    if (!start(inputs)) return kNaN;
    double logdet = 0;
    square_.set_zero();
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      evaluate(block, tape);
      for (Index b = bundles_.begin; b < bundles_.end; ++b) {
        whiten(engine_.bundles_[b]);
        if (engine_.effects_ > 0) logdet += random_.add_sums(square_);
      }
      logdet += variances_are_positive() ? log_sum(pivot_.data(), rows_.size()) : kNaN;
      for (Index i = 0; i < rows_.size(); i += kRowsPerBlock) {
        add_cross_products(innovations_[i] + engine_.effects_, stride_, engine_.width(),
                           &precision_[i], std::min(kRowsPerBlock, rows_.size() - i), square_,
                           read_ahead(rows_.size() + i, kRowsPerBlock));
      }
    }
    for (Index i = 0; i < gram.rows(); ++i) {
      for (Index j = 0; j <= i; ++j) gram(i, j) += square_[i][j].sum();
    }
    return logdet;
  }

  void gradient(Range blocks, const double* inputs, TapePlayer& tape, double weight,
                const Matrix& a, double* gradient) override {
    start(inputs);
    square_.set_zero();
    for (Index i = 0; i < a.rows(); ++i) {
      for (Index j = 0; j < a.cols(); ++j) square_[i][j].setConstant(a(i, j));
    }
    const double* slopes[] = {slopes_[0]->data(), slopes_[1]->data(), slopes_[2]->data()};
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      evaluate(block, tape);
      for (Index b = bundles_.begin; b < bundles_.end; ++b) {
        whiten(engine_.bundles_[b]);
        const double in_nugget = differentiate(engine_.bundles_[b], weight);
        if constexpr (kNugget) gradient[*engine_.nugget_] += in_nugget;
        if (engine_.effects_ > 0) {
          random_.add_gradient(weight, square_, gradient + engine_.first_random_);
        }
      }
      tape.pull_back({kLanes * rows_.begin, kLanes * rows_.end}, slopes);
    }
  }

 private:
  bool start(const double* inputs) {
    if constexpr (kNugget) nugget_ = inputs[*engine_.nugget_];
    return random_.start(inputs + engine_.first_random_);
  }

  void evaluate(Index block, TapePlayer& tape) {
    bundles_ = engine_.blocks_[block];
    rows_ = engine_.rows_of(bundles_);
    double* outputs[] = {outputs_[0]->data(), outputs_[1]->data(), outputs_[2]->data()};
    tape.evaluate({kLanes * rows_.begin, kLanes * rows_.end}, outputs);
  }

  // A nugget could otherwise make up for a negative variance.
  bool variances_are_positive() const {
    Pack least = outputs_[0][0];
    for (Index i = 1; kNugget && i < rows_.size(); ++i) least = least.min(outputs_[0][i]);
    return least.minCoeff() > 0;
  }

  const double* values_at(Index i) const {
    return engine_.values_.data.get() + (rows_.begin + i) * stride_ * kLanes;
  }

  ReadAhead read_ahead(Index first, Index count) const {
    const Index end = engine_.bundles_.back().rows.end - rows_.begin;
    return {values_at(std::min(first, end)), values_at(std::min(first + count, end))};
  }

  EIGEN_ALWAYS_INLINE Link<Pack> link(Index i) const {
    return link_from_slack<Pack>(outputs_[0][i], variance_varies_ ? ratio_[i] : Pack::Ones(),
                                 outputs_[1][i], kExcess ? outputs_[2][i] : Pack::Zero());
  }

  // Fills in a bundle's pivots, precisions and innovations.
  void whiten(const Bundle& bundle) {
    const Index first = bundle.rows.begin - rows_.begin, end = first + bundle.rows.size();
    const Index stride = stride_;
    const double nugget = nugget_;
    outputs_[1][first].setOnes();
    outputs_[2][first].setZero();
    ratio_[first].setOnes();
    for (Index i = first + 1; variance_varies_ && i < end; ++i) {
      ratio_[i] = (outputs_[0][i] / outputs_[0][i - 1]).sqrt();
    }

    Pack precision = Pack::Zero();
    for (Index i = first; i < end; ++i) {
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

      const double* values = values_at(i);
      Pack* __restrict innovations = innovations_[i];
      if (i == first) {
        for (Index j = 0; j < stride; ++j) innovations[j] = load(values + kLanes * j);
        continue;
      }
      for (Index j = 0; j < stride; ++j) {
        Pack change = load(values + kLanes * j) - step.phi * load(values + kLanes * (j - stride));
        if constexpr (kTridiagonal) change -= multiplier * innovations[j - stride];
        innovations[j] = change;
      }
    }
    if (engine_.effects_ > 0) random_.absorb(innovations_[first], &precision_[first], end - first);
  }

  // Runs whiten() backwards. Fills in the slopes of the tape's outputs; returns that of the nugget.
  double differentiate(const Bundle& bundle, double weight) {
    const Index first = bundle.rows.begin - rows_.begin, end = first + bundle.rows.size();
    const Index stride = stride_;
    Pack* __restrict half_slope = half_slope_.data();
    Pack* __restrict later = later_.data();  // What row i + 1 adds to the innovations' slopes.
    Pack later_pivot = Pack::Zero(), later_log_ratio = Pack::Zero(), in_nugget = Pack::Zero();
    if constexpr (kTridiagonal) std::fill_n(later, stride, Pack::Zero());

    ReadAhead ahead = read_ahead(rows_.size() + first, end - first);
    for (Index i = end - 1; i >= first; --i) {
      for (Index j = 0; j < stride; j += 2) ahead.step();
      const Pack* innovations = innovations_[i];
      const Pack precision = precision_[i];
      if (engine_.effects_ > 0) {
        random_.half_slope(innovations, weight, square_, half_slope);
      } else {
        multiply(square_, innovations, stride, half_slope);
      }
      const Pack in_pivot =
          precision * (weight - precision * dot(innovations, half_slope, stride)) + later_pivot;
      Step<Pack> given{Pack::Zero(), in_pivot, Pack::Zero()};
      if (i > first) {
        const double* before = values_at(i - 1);
        const Pack twice = 2 * precision, multiplier = kTridiagonal ? multiplier_[i] : Pack::Zero();
        Pack in_multiplier = Pack::Zero();
        for (Index j = 0; j < stride; ++j) {
          Pack slope = twice * half_slope[j];
          if constexpr (kTridiagonal) {
            slope += later[j];
            later[j] = -multiplier * slope;
            in_multiplier -= slope * innovations[j - stride];
          }
          given.phi -= slope * load(before + kLanes * j);
        }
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
    return in_nugget.sum();
  }

  const StreamEngine& engine_;
  const Index stride_;
  const bool variance_varies_;
  double nugget_ = 0;
  Range bundles_, rows_;         // Of the current block.
  PackMatrix outputs_, slopes_;  // Variance, slack and excess, and the slopes in them.
  PackMatrix innovations_;
  PackMatrix square_;  // The gram, or A.
  std::vector<Pack> ratio_, multiplier_, pivot_, precision_, half_slope_, later_;
  RandomEffects random_;
};

StreamEngine::StreamEngine(Tape recorded, Buffer<double> values, Index width,
                           const Indices& lengths, std::optional<Index> nugget, Index effects,
                           Index first_random)
    : Engine(std::move(recorded), width),
      values_(std::move(values)),
      nugget_(nugget),
      effects_(effects),
      first_random_(first_random) {
  require(tape().outputs() == 2 || tape().outputs() == 3, "the tape must give variance and slack");
  require(!nugget || (0 <= *nugget && *nugget < inputs()), "the nugget lies outside the inputs");
  require(0 <= effects && effects <= inputs() && 0 <= first_random &&
              first_random <= inputs() - effects * (effects + 1) / 2,
          "the random effects' covariance lies outside the inputs");
  require(length(lengths) % kLanes == 0, "each bundle needs four lengths");

  Index rows = 0;
  for (auto lane = lengths.begin(); lane != lengths.end(); lane += kLanes) {
    const auto [shortest, longest] = std::minmax_element(lane, lane + kLanes);
    require(0 <= *shortest && 0 < *longest && *longest <= tape().rows(), "a length is impossible");
    const Index end = rows + *longest;
    if (blocks_.empty() || end - bundles_[blocks_.back().begin].rows.begin > kRowsPerBlock) {
      blocks_.push_back({length(bundles_), length(bundles_)});
    }
    ++blocks_.back().end;
    const Eigen::Map<const Eigen::Array<Index, kLanes, 1>> own(&*lane);
    bundles_.push_back({{rows, end}, *shortest, own.cast<double>()});
    rows = end;
  }
  require(tape().rows() == rows * kLanes, "the tape needs a row for each row and lane");
  require(values_.size == rows * kLanes * (effects + width), "the values have the wrong shape");

  const Index row_cost =
      kLanes * ((width + 2 * effects) * (width + 4) / 2 + 2 * tape().size() + 20);
  std::vector<double> costs;
  for (const Range& block : blocks_) {
    longest_block_ = std::max(longest_block_, rows_of(block).size());
    costs.push_back(static_cast<double>(rows_of(block).size() * row_cost));
  }
  plan(costs);
}

std::unique_ptr<Engine::Worker> StreamEngine::make_worker() const {
  if (tape().outputs() == 3) {
    if (nugget_) return std::make_unique<StreamWorker<true, true>>(*this);
    return std::make_unique<StreamWorker<false, true>>(*this);
  }
  if (nugget_) return std::make_unique<StreamWorker<true, false>>(*this);
  return std::make_unique<StreamWorker<false, false>>(*this);
}

}  // namespace longcov
