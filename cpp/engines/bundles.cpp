#include "engines/bundles.hpp"

#include <utility>

#include "subject/series.hpp"
#include "support/log_sum.hpp"
#include "support/memory.hpp"
#include "support/parallel.hpp"

namespace longcov {

namespace {

constexpr Index kRowsPerBlock = TapePlayer::kStrip / kLanes;
constexpr Index kRowsPerThread = 5000;

}  // namespace

std::unique_ptr<Engine::Worker> BundledEngine::make_worker() const {
  return model.order > 0 ? make_filter_worker(*this) : make_stream_worker(*this);
}

BundledLayout::BundledLayout(BundledModel model, const Indices& lengths, Indices members,
                             Indices firsts, const Indices& clusters, Indices rows_of_links)
    : members_(std::move(members)), firsts_(std::move(firsts)), rows_(std::move(rows_of_links)) {
  const Tape& tape = *model.tape;
  const Index d = model.order;
  inputs = tape.inputs();
  require(within(d, tape.outputs()) && (d > 0 ? tape.outputs() == 1 + d * d + triangle(d)
                                              : tape.outputs() == 2 || tape.outputs() == 3),
          "the tape has the wrong outputs");
  require(!model.nugget || within(*model.nugget, inputs), "the nugget lies outside the inputs");
  require(within(model.effects, inputs + 1) &&
              within(model.first_random, inputs - triangle(model.effects) + 1),
          "the random effects' covariance lies outside the inputs");
  require(length(lengths) == kLanes * length(clusters) && lengths.size() == members_.size() &&
              lengths.size() == firsts_.size(),
          "each bundle needs four lengths, subjects and first links, and a cluster");
  require_within(firsts_, kMostRows, "a link does not exist");
  require_within(members_, kMostRows, "a subject does not exist");

  Index rows = 0;
  for (Index b = 0; b < length(clusters); ++b) {
    const Eigen::Map<const Eigen::Array<Index, kLanes, 1>> own(&lengths[kLanes * b]);
    const Index shortest = own.minCoeff(), longest = own.maxCoeff(), end = rows + longest;
    require(0 <= shortest && within(longest - 1, tape.rows()), "a length is impossible");
    if (b == 0 || clusters[b] != clusters[b - 1] ||
        end - empty_.bundles[empty_.runs.back().begin].rows.begin > kRowsPerBlock) {
      empty_.runs.push_back({b, b});
      empty_.blocks.push_back({0, clusters[b], 0});
    }
    ++empty_.runs.back().end;
    empty_.blocks.back().rows += static_cast<double>(own.sum());
    empty_.bundles.push_back({{rows, end}, shortest, own.cast<double>(), Pack::Ones()});
    empty_.longest_block =
        std::max(empty_.longest_block, empty_.rows_of(empty_.runs.back()).size());
    rows = end;
  }
  require(tape.rows() == rows * kLanes, "the tape needs a row for each row and lane");
  for (Index j = 0; j < length(lengths); ++j) {
    first_row_ = std::min(first_row_, firsts_[j]);
    rows_needed_ = std::max(rows_needed_, firsts_[j] + std::max<Index>(lengths[j] - 1, 0));
  }
  require(rows_.empty() || rows_needed_ < length(rows_), "a link does not exist");
  if (!rows_.empty()) rows_needed_ = 0;
  for (Index row : rows_) rows_needed_ = std::max(rows_needed_, std::max(row, ~row));
  for (Index j = 0; !rows_.empty() && j < length(empty_.runs); ++j) {
    for (Index lane = kLanes * empty_.runs[j].begin; lane < kLanes * empty_.runs[j].end; ++lane) {
      const auto first = rows_.begin() + firsts_[lane];
      const auto missed =
          std::count_if(first, first + lengths[lane], [](Index x) { return x < 0; });
      empty_.blocks[j].rows -= static_cast<double>(missed);
    }
  }
  const auto [least, most] = std::minmax_element(members_.begin(), members_.end());
  subjects = {*least, *most + 1};
  parts = length(empty_.runs);
  lacks_effects = model.effects > 0;
  empty_.inputs = inputs;
  empty_.model = std::move(model);
}

std::shared_ptr<Engine> BundledLayout::fill(const Columns& columns, const double* frequencies,
                                            int threads) const {
  auto engine = std::make_shared<BundledEngine>(empty_);
  const Index effects = engine->model.effects, d = engine->model.order, width = columns.width();
  require(rows_needed_ < columns.rows() && effects <= columns.z.cols(), "a row does not exist");
  engine->width = width;
  engine->has_frequencies = frequencies != nullptr;
  if (d == 0 && effects == 0 && !frequencies && rows_.empty()) {
    engine->intercept = columns.intercept({first_row_, rows_needed_ + 1});
  }
  const Index skipped = engine->intercept.has_value();
  const Index rows = empty_.bundles.back().rows.end, stride = engine->stride();
  engine->values = Memory::of(rows * stride);

  const int useful = static_cast<int>(std::min<Index>(threads, rows / kRowsPerThread));
  parallel_for(length(engine->bundles), useful, [&] {
    return [&, whole = std::vector<Pack>(width)](Index b) mutable {
      Bundle& bundle = engine->bundles[b];
      for (Index lane = 0; frequencies && lane < kLanes; ++lane) {
        bundle.frequencies[lane] = frequencies[members_[kLanes * b + lane]];
      }
      const Pack root = bundle.frequencies.sqrt();
      const Eigen::Array<Index, kLanes, 1> lengths = bundle.lengths.cast<Index>();
      for (Index i = bundle.rows.begin; i < bundle.rows.end; ++i) {
        Pack* out = engine->values.get() + i * stride;
        std::int64_t at[kLanes];
        for (Index lane = 0; lane < kLanes; ++lane) {
          // Padding repeats the lane's last link.
          const Index n = i - bundle.rows.begin, links = lengths[lane];
          const Index row =
              row_of(firsts_[kLanes * b + lane] + std::max<Index>(std::min(n, links - 1), 0));
          at[lane] = std::max(row, ~row);
          if (d > 0) out[stride - 1][lane] = n < links && row >= 0;
        }
        columns.convert(at, effects, skipped ? whole.data() : out);
        for (Index j = 0; skipped && j < stride; ++j) out[j] = whole[j + 1];
        for (Index j = 0; frequencies && j < width; ++j) out[effects + j] *= root;
      }
    };
  });

  const Index each = (width + 2 * effects) * (width + 4 + 2 * d * d) / 2 + 2 * d * d * d +
                     2 * engine->model.tape->size() + 20;
  for (Index j = 0; j < length(engine->runs); ++j) {
    engine->blocks[j].cost =
        static_cast<double>(kLanes * each * engine->rows_of(engine->runs[j]).size());
  }
  return engine;
}

std::shared_ptr<Engine> BundledLayout::without(const Indices& some, const Engine&,
                                               const Columns& columns, int threads) const {
  std::vector<double> frequencies(subjects.end, 1.0);
  for (Index k : some) frequencies[k] = 0;
  return fill(columns, frequencies.data(), threads);
}

class BundledLayout::OpenBundles final : public OpenEngine {
 public:
  OpenBundles(const BundledLayout& layout, const Columns& columns)
      : layout_(layout),
        engine_(std::static_pointer_cast<BundledEngine>(layout.fill(columns, nullptr, 1))),
        slopes_(engine_->bundles.back().rows.end * columns.y.cols()) {
    engine_->responses = columns.y.cols();
    engine_->response_slopes = slopes_.data();
  }

  std::shared_ptr<const Engine> engine() const override { return engine_; }

  void load(const double* responses) override {
    Pack* own =
        engine_->values.get() + engine_->stride() - (engine_->model.order > 0) - engine_->responses;
    for_each_value(own, engine_->stride(), [=](double& value, Index at) { value = responses[at]; });
  }

  void write_slopes(const double*, double* out) const override {
    for_each_value(engine_->response_slopes, engine_->responses,
                   [=](double slope, Index at) { out[at] = slope; });
  }

 private:
  // Calls f(a number in rows of `stride` packs, its place among the responses) for each real row.
  template <class F>
  void for_each_value(Pack* packs, Index stride, F f) const {
    const Index r = engine_->responses, *first = layout_.firsts_.data();
    for (const Bundle& bundle : engine_->bundles) {
      // In these rows every lane is real, so that none needs a test.
      const Index plain = layout_.rows_.empty() ? bundle.full_rows : 0;
      for (Index j = 0; j < r; ++j) {
        Pack* own = packs + bundle.rows.begin * stride + j;
        const Index at[] = {first[0] * r + j, first[1] * r + j, first[2] * r + j, first[3] * r + j};
        for (Index n = 0; n < plain; ++n, own += stride) {
          for (Index lane = 0; lane < kLanes; ++lane) f((*own)[lane], at[lane] + n * r);
        }
        for (Index n = plain; n < bundle.rows.size(); ++n, own += stride) {
          for (Index lane = 0; lane < kLanes; ++lane) {
            if (static_cast<double>(n) >= bundle.lengths[lane]) continue;
            if (const Index row = layout_.row_of(first[lane] + n); row >= 0)
              f((*own)[lane], row * r + j);
          }
        }
      }
      first += kLanes;
    }
  }

  const BundledLayout& layout_;
  std::shared_ptr<BundledEngine> engine_;
  std::vector<Pack> slopes_;
};

std::unique_ptr<OpenEngine> BundledLayout::open(const Columns& columns) const {
  return std::make_unique<OpenBundles>(*this, columns);
}

class BundledLayout::BundleReader final : public Reader {
 public:
  BundleReader(const BundledLayout& layout, const double* given)
      : layout_(layout),
        engine_(layout.empty_),
        tape_(*engine_.model.tape),
        outputs_(kLanes * engine_.longest_block, engine_.model.tape->outputs()),
        nugget_(engine_.model.nugget ? given[*engine_.model.nugget] : 0) {
    for (Index j = 0; j < outputs_.cols(); ++j) columns_.push_back(&outputs_(0, j));
    tape_.start(given, nullptr);
  }

  void read(Index part, const Visit& visit) override {
    const Range run = engine_.runs[part], rows = engine_.rows_of(run);
    const Index d = engine_.model.order, outputs = outputs_.cols();
    tape_.evaluate({kLanes * rows.begin, kLanes * rows.end}, columns_.data());
    for (Index lane = kLanes * run.begin; lane < kLanes * run.end; ++lane) {
      const Bundle& bundle = engine_.bundles[lane / kLanes];
      const auto links = static_cast<Index>(bundle.lengths[lane % kLanes]);
      series_.reset(d > 0 ? d : outputs - 1, links, nugget_);
      Index at = kLanes * (bundle.rows.begin - rows.begin) + lane % kLanes;
      for (Index i = 0; i < links; ++i, at += kLanes) {
        if (d == 0) {
          series_.set_step(i, outputs_(at, 0), outputs_(at, 1), outputs_(at, outputs - 1));
          continue;
        }
        for (Index j = 0; j < outputs; ++j) series_.link(i)[j] = outputs_(at, j);
        if (layout_.row_of(layout_.firsts_[lane] + i) < 0) series_.mark_missed(i);
      }
      if (links > 0) visit(series_, layout_.members_[lane]);
    }
  }

 private:
  const BundledLayout& layout_;
  const BundledEngine& engine_;
  TapePlayer tape_;
  Matrix outputs_;
  std::vector<double*> columns_;
  double nugget_;
  Series series_;
};

std::unique_ptr<Layout::Reader> BundledLayout::make_reader(const double* given) const {
  return std::make_unique<BundleReader>(*this, given);
}

BundledWorker::BundledWorker(const BundledEngine& engine)
    : TapeWorker(*engine.model.tape),
      engine_(engine),
      columns_(engine.model.effects + engine.width),
      outputs_(std::max<Index>(engine.model.tape->outputs(), 3), engine.longest_block),
      slopes_(std::max<Index>(engine.model.tape->outputs(), 3), engine.longest_block),
      innovations_(engine.longest_block, columns_),
      pivot_(engine.longest_block),
      precision_(engine.longest_block),
      half_slope_(columns_ + kTile),
      square_(whole_tiles(engine.width), whole_tiles(engine.width)),
      random_(engine.model.effects, engine.width) {
  for (Index j = 0; j < engine.model.tape->outputs(); ++j) {
    output_rows_.push_back(outputs_[j]->data());
    slope_rows_.push_back(slopes_[j]->data());
  }
}

void BundledWorker::start(const double* inputs, double* gradient) {
  TapeWorker::start(inputs, gradient);
  gradient_ = gradient;
  whitened_ = -1;
  if (engine_.model.nugget) nugget_ = inputs[*engine_.model.nugget];
  is_admitted_ = random_.start(inputs + engine_.model.first_random);
}

ReadAhead BundledWorker::read_ahead(Index first, Index count) const {
  const Index end = engine_.bundles.back().rows.end - rows_.begin;
  return {reinterpret_cast<const double*>(values_at(std::min(first, end))),
          reinterpret_cast<const double*>(values_at(std::min(first + count, end)))};
}

// Whitens each of a block's bundles, and calls f(bundle, its rows).
template <class F>
void BundledWorker::for_each_bundle(Index block, bool for_gradient, F f) {
  const Range run = engine_.runs[block];
  rows_ = engine_.rows_of(run);
  // A scalar step leaves all that its gradient needs, if that comes straight after the block's
  // sums.
  const bool is_white = std::exchange(whitened_, block) == block && engine_.model.order == 0;
  if (!is_white) tape_.evaluate({kLanes * rows_.begin, kLanes * rows_.end}, output_rows_.data());
  for (Index b = run.begin; b < run.end; ++b) {
    const Bundle& bundle = engine_.bundles[b];
    const Range rows{bundle.rows.begin - rows_.begin, bundle.rows.end - rows_.begin};
    if (!is_white) whiten(bundle, rows, for_gradient);
    if (engine_.model.effects > 0) {
      random_.absorb(innovations_[rows.begin], &precision_[rows.begin], rows.size());
    }
    f(bundle, rows);
  }
}

double BundledWorker::sums(Range blocks, Matrix& gram) {
  if (!is_admitted_) return kNaN;
  const Index effects = engine_.model.effects;
  Pack logdet = Pack::Zero();
  square_.set_zero();
  for (Index block = blocks.begin; block < blocks.end; ++block) {
    for_each_bundle(block, false, [&](const Bundle& bundle, Range rows) {
      if (effects > 0) logdet += bundle.frequencies * random_.add_sums(square_);
      if (engine_.has_frequencies) {
        logdet += bundle.frequencies * log_sum(&pivot_[rows.begin], rows.size());
      }
    });
    if (!engine_.has_frequencies) logdet += log_sum(pivot_.data(), rows_.size());
    for (Index i = 0; i < rows_.size(); i += kRowsPerBlock) {
      add_cross_products(innovations_[i] + effects, columns_, engine_.width, &precision_[i],
                         std::min(kRowsPerBlock, rows_.size() - i), square_,
                         read_ahead(rows_.size() + i, kRowsPerBlock));
    }
  }
  for_each_cell(gram.rows(), [&](Index, Index i, Index j) { gram(i, j) += square_[i][j].sum(); });
  return logdet.sum();
}

void BundledWorker::gradient(Range blocks, double weight, const Matrix& a) {
  const BundledModel& model = engine_.model;
  square_.set_zero();
  for (Index i = 0; i < a.rows(); ++i) {
    for (Index j = 0; j < a.cols(); ++j) square_[i][j].setConstant(a(i, j));
  }
  for (Index block = blocks.begin; block < blocks.end; ++block) {
    for_each_bundle(block, true, [&](const Bundle& bundle, Range rows) {
      const Pack own = weight * bundle.frequencies, in_nugget = differentiate(rows, own);
      if (model.nugget) gradient_[*model.nugget] += in_nugget.sum();
      if (model.effects > 0) random_.add_gradient(own, square_, gradient_ + model.first_random);
    });
    tape_.pull_back({kLanes * rows_.begin, kLanes * rows_.end}, slope_rows_.data());
  }
}

}  // namespace longcov
