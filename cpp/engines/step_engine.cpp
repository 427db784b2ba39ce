#include "engines/step_engine.hpp"

#include <cmath>
#include <utility>

#include "markov/step.hpp"
#include "subject/series.hpp"
#include "support/log_sum.hpp"

namespace longcov {

namespace {

constexpr Index kStepsPerBlock = TapePlayer::kStrip, kSubjectsPerPart = 64;

struct StepEngine : Engine {
  std::unique_ptr<Worker> make_worker() const override;

  std::shared_ptr<const Tape> tape;
  Vector linked;
  StepMoments moments;
  // If it is open, a gradient leaves here each step's phi and precision, (2, steps), and its A.
  Matrix *links = nullptr, *a = nullptr;
};

class StepWorker : public TapeWorker {
 public:
  explicit StepWorker(const StepEngine& engine)
      : TapeWorker(*engine.tape),
        engine_(engine),
        counts_(engine.moments.counts),
        outputs_(std::min(kStepsPerBlock, counts_.size()), 3),
        cells_(triangle(engine.width)) {}

  double sums(Range blocks, Matrix& gram) override {
    double logdet = 0;
    cells_.setZero();
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Range steps = evaluate(block);
      for (Index s = steps.begin; s < steps.end; ++s) {
        const auto step = markov_step<false, false>(link(s, s - steps.begin), 0);
        if (!(step.diagonal > 0)) return kNaN;
        logdet += counts_[s] * std::log(step.diagonal);
        const double c = 1 - step.phi;
        cells_ += (moment(s, 0) + c * (moment(s, 1) + c * moment(s, 2))) * (1 / step.diagonal);
      }
    }
    for_each_cell(gram.rows(), [&](Index cell, Index i, Index j) { gram(i, j) += cells_[cell]; });
    return logdet;
  }

  void gradient(Range blocks, double weight, const Matrix& a) override {
    if (engine_.a && blocks.begin == 0) *engine_.a = a;
    for_each_cell(a.rows(),
                  [&](Index cell, Index i, Index j) { cells_[cell] = (i == j ? 1 : 2) * a(i, j); });
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Range steps = evaluate(block);
      for (Index s = steps.begin; s < steps.end; ++s) {
        const Index i = s - steps.begin;
        const auto from = link(s, i);
        const auto step = markov_step<false, false>(from, 0);
        const double c = 1 - step.phi, precision = 1 / step.diagonal;
        if (engine_.links) engine_.links->col(s) << step.phi, precision;
        const double linear = cells_.dot(moment(s, 1)), square = cells_.dot(moment(s, 2));
        const double quadratic = cells_.dot(moment(s, 0)) + c * (linear + c * square);
        const auto slopes = markov_step_slopes<false, false, double>(
            from, 0,
            {-precision * (linear + 2 * c * square),
             precision * (weight * counts_[s] - precision * quadratic), 0});
        // Each derivative takes the place of its output.
        outputs_(i, 0) = slopes.variance + slopes.log_ratio / (2 * outputs_(i, 0));
        outputs_(i, 1) = -slopes.log_ratio / (2 * outputs_(i, 1));
        outputs_(i, 2) = slopes.slack * engine_.linked[s];
      }
      tape_.pull_back(steps, columns_);
    }
  }

 private:
  Range evaluate(Index block) {
    const Index first = block * kStepsPerBlock;
    const Range steps{first, std::min(first + kStepsPerBlock, counts_.size())};
    tape_.evaluate(steps, columns_);
    return steps;
  }

  Link<double> link(Index step, Index i) const {
    const double slack = engine_.linked[step] != 0 ? outputs_(i, 2) : 1;
    return link_from_slack(outputs_(i, 0), std::sqrt(outputs_(i, 0) / outputs_(i, 1)), slack, 0.0);
  }

  Matrix::ConstColXpr moment(Index step, Index power) const {
    return engine_.moments.sums.col(3 * step + power);
  }

  const StepEngine& engine_;
  const Vector& counts_;
  Matrix outputs_;
  Vector cells_;
  double* const columns_[3] = {&outputs_(0, 0), &outputs_(0, 1), &outputs_(0, 2)};
};

std::unique_ptr<Engine::Worker> StepEngine::make_worker() const {
  return std::make_unique<StepWorker>(*this);
}

}  // namespace

std::shared_ptr<Engine> step_engine(std::shared_ptr<const Tape> tape, Vector linked, Index width,
                                    StepMoments moments) {
  const Index steps = tape->rows();
  require(tape->outputs() == 3, "the tape must give variance, variance before and slack");
  require(moments.counts.size() == steps && linked.size() == steps && within(width - 1, 1 << 20) &&
              moments.sums.cols() == 3 * steps && moments.sums.rows() == triangle(width),
          "the moments do not match the tape");
  auto engine = std::make_shared<StepEngine>();
  for (Index first = 0; first < steps; first += kStepsPerBlock) {
    const Index each = 3 * triangle(width) + 4 * tape->size() + 100;
    engine->blocks.push_back(
        {static_cast<double>(std::min(kStepsPerBlock, steps - first) * each), 0, kNaN});
  }
  engine->inputs = tape->inputs();
  engine->width = width;
  engine->tape = std::move(tape);
  engine->linked = std::move(linked);
  engine->moments = std::move(moments);
  return engine;
}

StepLayout::StepLayout(std::shared_ptr<const Tape> tape, Vector linked, Index first_subject,
                       Indices starts, Buffer<std::int32_t> step_of)
    : tape_(std::move(tape)),
      linked_(std::move(linked)),
      starts_(std::move(starts)),
      step_of_(std::move(step_of)) {
  require_starts(starts_, step_of_.size);
  require(within(first_subject, kMostRows), "the first subject does not exist");
  require(tape_->outputs() == 3, "the tape must give variance, variance before and slack");
  const std::int32_t* steps = step_of_.data.get();
  require(
      std::all_of(steps, steps + step_of_.size, [&](auto s) { return within(s, tape_->rows()); }),
      "a step does not exist");
  subjects = {first_subject, first_subject + length(starts_) - 1};
  inputs = tape_->inputs();
  parts = (subjects.size() + kSubjectsPerPart - 1) / kSubjectsPerPart;
}

EIGEN_ALWAYS_INLINE void StepLayout::add(Index k, const double* now, Index w, double times,
                                         StepMoments& moments) const {
  const Index cells = triangle(w);
  const double* before = nullptr;
  for (Index i = starts_[k]; i < starts_[k + 1]; ++i, before = now, now += w) {
    const Index step = step_of_.data.get()[i - starts_[0]];
    double* __restrict sums = moments.sums.col(3 * step).data();
    moments.counts[step] += times;
    for (Index j = 0; j < w; sums += ++j) {
      if (!before) {
        for (Index c = 0; c <= j; ++c) sums[c] += times * now[j] * now[c];
        continue;
      }
      const double d = times * (now[j] - before[j]), b = times * before[j];
      for (Index c = 0; c <= j; ++c) {
        const double change = now[c] - before[c];
        sums[c] += d * change;
        sums[cells + c] += d * before[c] + b * change;
        sums[2 * cells + c] += b * before[c];
      }
    }
  }
}

StepMoments StepLayout::moments(const Columns& columns, const double* frequencies) const {
  require(starts_.back() <= columns.rows(), "a row does not exist");
  const Index w = columns.width(), steps = tape_->rows();
  StepMoments found{Vector::Zero(steps), Matrix::Zero(triangle(w), 3 * steps)};
  for_each_subject(columns, starts_, [&](Index k, const double* values) {
    const double times = frequencies ? frequencies[subjects.begin + k] : 1;
    if (times == 0) return;
    // At a constant width the loops unroll, which halves the time of these common ones.
    if (w == 3) return add(k, values, 3, times, found);
    if (w == 4) return add(k, values, 4, times, found);
    if (w == 5) return add(k, values, 5, times, found);
    if (w == 6) return add(k, values, 6, times, found);
    add(k, values, w, times, found);
  });
  return found;
}

std::shared_ptr<Engine> StepLayout::without(const Indices& some, const Engine& whole,
                                            const Columns& columns, int) const {
  const auto* own = dynamic_cast<const StepEngine*>(&whole);
  require(own && own->tape == tape_ && own->width == columns.width() &&
              starts_.back() <= columns.rows(),
          "the engine is not this layout's");
  auto engine = std::make_shared<StepEngine>(*own);
  Matrix values;
  for (Index subject : some) {
    const Index k = subject - subjects.begin;
    columns.convert({starts_[k], starts_[k + 1]}, values);
    add(k, values.data(), own->width, -1, engine->moments);
  }
  return engine;
}

class StepLayout::OpenSteps final : public OpenEngine {
 public:
  OpenSteps(const StepLayout& layout, const Columns& columns)
      : layout_(layout),
        engine_(layout.fill(columns, nullptr, 1)),
        links_(2, layout.tape_->rows()) {
    require(columns.width() == columns.y.cols(), "steps take no other columns than the responses");
    own().links = &links_;
    own().a = &a_;
  }

  std::shared_ptr<const Engine> engine() const override { return engine_; }

  void load(const double* responses) override {
    const Index w = own().width;
    own().moments.counts.setZero();
    own().moments.sums.setZero();
    for (Index k = 0; k < layout_.subjects.size(); ++k) {
      const double* values = responses + layout_.starts_[k] * w;
      // With a constant width, the loops over the columns compile away.
      w == 1 ? layout_.add(k, values, 1, 1, own().moments)
             : layout_.add(k, values, w, 1, own().moments);
    }
  }

  // A value enters its own innovation, and that of the next row through phi, which is 0 at a start.
  void write_slopes(const double* responses, double* out) const override {
    const Index w = own().width, first = layout_.starts_[0], rows = layout_.step_of_.size;
    const std::int32_t* steps = layout_.step_of_.data.get();
    MatrixView slopes(out + first * w, w, rows);
    const ConstMatrixView values(responses + first * w, w, rows);
    for (Index j = 0; j < w; ++j) {
      const double scale = w == 1 ? a_(0, 0) : 1;
      double carried = 0;
      for (Index i = rows - 1; i >= 0; --i) {
        const double phi = links_(0, steps[i]), before = values(j, std::max<Index>(i - 1, 0));
        const double slope = scale * links_(1, steps[i]) * (values(j, i) - phi * before);
        slopes(j, i) = slope - std::exchange(carried, phi * slope);
      }
    }
    if (w > 1) slopes = Matrix(a_.lazyProduct(slopes));
  }

 private:
  StepEngine& own() const { return static_cast<StepEngine&>(*engine_); }

  const StepLayout& layout_;
  std::shared_ptr<Engine> engine_;
  Matrix links_, a_;
};

std::unique_ptr<OpenEngine> StepLayout::open(const Columns& columns) const {
  return std::make_unique<OpenSteps>(*this, columns);
}

class StepLayout::StepReader final : public Reader {
 public:
  StepReader(const StepLayout& layout, const double* given)
      : layout_(layout), outputs_(layout.tape_->rows(), 3) {
    TapePlayer tape(*layout.tape_);
    double* const columns[] = {&outputs_(0, 0), &outputs_(0, 1), &outputs_(0, 2)};
    tape.start(given, nullptr);
    tape.evaluate({0, outputs_.rows()}, columns);
  }

  void read(Index part, const Visit& visit) override {
    const Indices& starts = layout_.starts_;
    const Index end = std::min((part + 1) * kSubjectsPerPart, layout_.subjects.size());
    for (Index k = part * kSubjectsPerPart; k < end; ++k) {
      const std::int32_t* steps = layout_.step_of_.data.get() + (starts[k] - starts[0]);
      series_.reset(1, starts[k + 1] - starts[k], 0);
      for (Index i = 0; i < series_.size(); ++i) {
        series_.set_step(i, outputs_(steps[i], 0), outputs_(steps[i], 2), 0);
      }
      visit(series_, layout_.subjects.begin + k);
    }
  }

 private:
  const StepLayout& layout_;
  Matrix outputs_;
  Series series_;
};

std::unique_ptr<Layout::Reader> StepLayout::make_reader(const double* given) const {
  return std::make_unique<StepReader>(*this, given);
}

}  // namespace longcov
