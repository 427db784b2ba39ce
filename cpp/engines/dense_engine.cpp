#include "engines/dense_engine.hpp"

#include <optional>

#include "subject/whole_matrix.hpp"
#include "support/factor.hpp"

namespace longcov {

namespace {

// The subjects who share a matrix V, held in whichever form is cheaper to evaluate.
struct Pattern {
  Index size = 0;
  Entries entries;
  // A bit for each row that is left out. Such a row has values of 0, and V has the identity's
  // there.
  std::uint64_t missing = 0;
  bool lacks(Index i, Index j) const { return missing && (missing >> i | missing >> j) & 1; }
  double subjects = 0;
  // (size, held * width): for each column in turn, the values of each subject.
  Matrix values;
  // (cells of the gram, cells of V), both lower triangles: gram = moments * the cells of V^-1.
  Matrix moments;
  // If the engine is open, a gradient leaves here half the slopes in the values.
  Matrix* slopes = nullptr;
};

// Takes in a pattern's subjects one by one, each as its `size` rows of `width` values.
class Gatherer {
 public:
  Gatherer(Index size, Index width, Index subjects, bool by_moments)
      : size_(size),
        width_(width),
        by_moments_(by_moments),
        held_(size * width, by_moments ? std::min<Index>(subjects, 64) : subjects) {}

  void add(const double* values, double frequency) {
    if (count_ == held_.cols()) sum_products();
    held_.col(count_++) = std::sqrt(frequency) * ConstMatrixView(values, held_.rows(), 1);
  }

  void finish(Pattern& pattern) {
    if (!by_moments_) {
      pattern.values.resize(size_, count_ * width_);
      for (Index i = 0; i < held_.rows(); ++i) {
        pattern.values.row(i / width_).segment(i % width_ * count_, count_) = held_.row(i);
      }
      return;
    }
    sum_products();
    pattern.moments.resize(triangle(width_), triangle(size_));
    for_each_cell(size_, [&](Index pair, Index i, Index j) {
      const auto block = products_.block(i * width_, j * width_, width_, width_);
      for_each_cell(width_, [&](Index cell, Index a, Index b) {
        pattern.moments(cell, pair) = block(a, b) + (i == j ? 0 : block(b, a));
      });
    });
  }

 private:
  void sum_products() {
    if (!products_.size()) products_.setZero(held_.rows(), held_.rows());
    products_.selfadjointView<Eigen::Lower>().rankUpdate(held_.leftCols(count_));
    count_ = 0;
  }

  Index size_, width_, count_ = 0;
  bool by_moments_;
  Matrix held_, products_;
};

struct DenseEngine : Engine {
  std::unique_ptr<Worker> make_worker() const override;

  Tapes tapes;
  std::vector<Pattern> patterns;
  std::vector<Range> runs;  // The patterns of each block, whose entries are evaluated together.
};

class DenseWorker : public Engine::Worker {
 public:
  explicit DenseWorker(const DenseEngine& engine)
      : engine_(engine), cells_(triangle(engine.width)) {
    tapes_.reserve(engine.tapes.size());
    for (const auto& tape : engine.tapes) tapes_.emplace_back(*tape);
    Index size = 0, values = 0;
    for (const Pattern& pattern : engine.patterns) {
      size = std::max(size, pattern.size);
      values = std::max({values, pattern.values.size(), pattern.moments.cols()});
    }
    entries_.resize(std::max(triangle(size), TapePlayer::kStrip));
    for (Vector* memory : {&factor_, &inverse_, &slope_}) memory->resize(size * size);
    for (Vector* memory : {&white_, &weighted_}) memory->resize(values);
  }

  void start(const double* inputs, double* gradient) override {
    for (TapePlayer& tape : tapes_) tape.start(inputs, gradient);
  }

  void finish() override {
    for (TapePlayer& tape : tapes_) tape.finish();
  }

  double sums(Range blocks, Matrix& gram) override {
    double logdet = 0;
    cells_.setZero();
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      for_each_pattern(block, [&](const Pattern& pattern, Index first) {
        logdet += pattern.subjects * whiten(pattern, first);
        if (!pattern.moments.size()) {
          const MatrixView white = by_column(white_, pattern);
          gram.noalias() += white.transpose() * white;
          return;
        }
        const MatrixView precision = precision_of(pattern);
        for_each_cell(pattern.size,
                      [&](Index cell, Index i, Index j) { white_[cell] = precision(i, j); });
        cells_.noalias() += pattern.moments * white_.head(pattern.moments.cols());
      });
    }
    for_each_cell(gram.rows(), [&](Index cell, Index i, Index j) { gram(i, j) += cells_[cell]; });
    return logdet;
  }

  // With V = L L' and E = L^-1 C, the derivative in V is L^-T (weight n I - sum of E A E') L^-1.
  void gradient(Range blocks, double weight, const Matrix& a) override {
    for_each_cell(a.rows(),
                  [&](Index cell, Index i, Index j) { cells_[cell] = (i == j ? 1 : 2) * a(i, j); });
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Entries at = entries_of(block);
      in_entries_.resize(entries_.size());
      in_entries_.head(at.rows.size()).setZero();
      for_each_pattern(block, [&](const Pattern& pattern, Index first) {
        whiten(pattern, first);
        MatrixView slope = square(slope_, pattern), half = square(factor_, pattern);
        const MatrixView inverse = square(inverse_, pattern);
        if (pattern.moments.size()) {
          white_.head(pattern.moments.cols()).noalias() = pattern.moments.transpose() * cells_;
          for_each_cell(pattern.size, [&](Index cell, Index i, Index j) {
            slope(i, j) = slope(j, i) = white_[cell] * (i == j ? 1 : 0.5);
          });
          set_product(half, inverse, slope);
          set_product(slope, half, inverse.transpose());
        } else {
          by_column(weighted_, pattern).noalias() = by_column(white_, pattern) * a;
          slope.noalias() = by_time(weighted_, pattern) * by_time(white_, pattern).transpose();
          if (pattern.slopes) {
            set_product(*pattern.slopes, inverse.transpose(), by_time(weighted_, pattern));
          }
        }
        slope.diagonal().array() -= weight * pattern.subjects;
        set_product(half, slope, inverse);
        set_product(slope, inverse.transpose(), half);
        for_each_cell(pattern.size, [&](Index cell, Index i, Index j) {
          if (!pattern.lacks(i, j)) in_entries_[first + cell] -= (i == j ? 1 : 2) * slope(j, i);
        });
      });
      const double* slopes = in_entries_.data();
      tapes_[at.tape].pull_back(at.rows, &slopes);
    }
  }

 private:
  Entries entries_of(Index block) const {
    const Entries& last = engine_.patterns[engine_.runs[block].end - 1].entries;
    return {last.tape,
            {engine_.patterns[engine_.runs[block].begin].entries.rows.begin, last.rows.end}};
  }

  // Evaluates a block's entries, and calls f(pattern, where its own start among them).
  template <class F>
  void for_each_pattern(Index block, F f) {
    const Entries at = entries_of(block);
    double* entries = entries_.data();
    tapes_[at.tape].evaluate(at.rows, &entries);
    for (Index j = engine_.runs[block].begin; j < engine_.runs[block].end; ++j) {
      const Pattern& pattern = engine_.patterns[j];
      if (pattern.subjects > 0) f(pattern, pattern.entries.rows.begin - at.rows.begin);
    }
  }

  // Fills `inverse_` with L^-1 and `white_` with L^-1 times any values, and returns ln|V|.
  double whiten(const Pattern& pattern, Index first) {
    MatrixView factor = square(factor_, pattern), inverse = square(inverse_, pattern);
    for_each_cell(pattern.size, [&](Index cell, Index i, Index j) {
      factor(i, j) = pattern.lacks(i, j) ? i == j : entries_[first + cell];
    });
    const double logdet = cholesky(factor);
    invert_lower(factor, inverse);
    if (pattern.values.size()) set_product(by_time(white_, pattern), inverse, pattern.values);
    return logdet;
  }

  MatrixView precision_of(const Pattern& pattern) {
    const MatrixView inverse = square(inverse_, pattern);
    set_product(square(slope_, pattern), inverse.transpose(), inverse);
    return square(slope_, pattern);
  }

  static MatrixView square(Vector& memory, const Pattern& pattern) {
    return {memory.data(), pattern.size, pattern.size};
  }
  static MatrixView by_time(Vector& memory, const Pattern& pattern) {
    return {memory.data(), pattern.size, pattern.values.cols()};
  }
  MatrixView by_column(Vector& memory, const Pattern& pattern) const {
    return {memory.data(), pattern.values.size() / engine_.width, engine_.width};
  }

  const DenseEngine& engine_;
  std::vector<TapePlayer> tapes_;
  Vector cells_, entries_, in_entries_, factor_, inverse_, slope_, white_, weighted_;
};

std::unique_ptr<Engine::Worker> DenseEngine::make_worker() const {
  return std::make_unique<DenseWorker>(*this);
}

}  // namespace

DenseLayout::DenseLayout(Tapes tapes, Index first_subject, Indices starts, Indices pattern_of,
                         Indices clusters, Vector counts)
    : tapes_(std::move(tapes)),
      starts_(std::move(starts)),
      pattern_of_(std::move(pattern_of)),
      clusters_(std::move(clusters)),
      counts_(std::move(counts)) {
  for (const auto& tape : tapes_) {
    require(tape->outputs() == 1, "a tape must give covariances");
    inputs = std::max(inputs, tape->inputs());
  }
  require(length(pattern_of_) + 1 == length(starts_), "each subject needs a pattern");
  require(within(first_subject, kMostRows), "the first subject does not exist");
  require_starts(starts_);
  Index tape = 0, row = 0;
  for (Index k = 0; k < length(pattern_of_); ++k) {
    const Index size = starts_[k + 1] - starts_[k], j = pattern_of_[k];
    require(within(j, length(sizes_) + 1) && size < 1 << 20, "patterns must count from 0");
    if (j == length(sizes_)) {
      require(tape < length(tapes_) && row + triangle(size) <= tapes_[tape]->rows(),
              "the tapes need a row for each entry of each pattern");
      sizes_.push_back(size);
      entries_.push_back({tape, {row, row + triangle(size)}});
      members_.emplace_back();
      if ((row += triangle(size)) == tapes_[tape]->rows()) ++tape, row = 0;
    }
    require(sizes_[j] == size, "a pattern's subjects need the same number of rows");
    members_[j].push_back(first_subject + k);
  }
  require(tape == length(tapes_), "the tapes need a row for each entry of each pattern");
  require(
      clusters_.size() == sizes_.size() && (!counts_.size() || counts_.size() == length(sizes_)),
      "each pattern needs a cluster and a count");
  subjects = {first_subject, first_subject + length(pattern_of_)};
  parts = length(sizes_);
}

std::shared_ptr<Engine> DenseLayout::gather(const Columns& columns, const double* frequencies,
                                            bool may_sum) const {
  require(starts_.back() <= columns.rows(), "a row does not exist");
  const auto frequency = [&](Index k) { return frequencies ? frequencies[subjects.begin + k] : 1; };
  const Index width = columns.width();
  auto engine = std::make_shared<DenseEngine>();
  engine->inputs = inputs;
  engine->width = width;
  engine->tapes = tapes_;

  // Those of a pattern who lack the same rows have a pattern of their own, next to the whole one.
  Indices pattern_of(pattern_of_.size()), members;
  const auto responses = columns.y.col(columns.y.cols() - 1);
  for (Index j = 0; j < parts; ++j) {
    const Index size = sizes_[j], first = length(members);
    for (Index subject : members_[j]) {
      const Index k = subject - subjects.begin;
      std::uint64_t missing = 0;
      for (Index i = 0; i < std::min<Index>(size, 64); ++i) {
        missing |= std::uint64_t{std::isnan(responses[starts_[k] + i])} << i;
      }
      require(!missing || size <= 64, "only a short subject may lack rows");
      Index& own = pattern_of[k] = first;
      while (own < length(members) && engine->patterns[own].missing != missing) ++own;
      if (own == length(members)) {
        members.push_back(0);
        engine->patterns.push_back({size, entries_[j], missing, 0, {}, {}});
      }
      members[own] += frequency(k) > 0;
      engine->patterns[own].subjects += frequency(k);
    }
    if (counts_.size()) engine->patterns[first].subjects = counts_[j];
    const Range rows = entries_[j].rows;
    if (rows.begin == 0 || clusters_[j] != clusters_[j - 1] ||
        rows.end - engine->patterns[engine->runs.back().begin].entries.rows.begin >
            TapePlayer::kStrip) {
      engine->runs.push_back({first, first});
      engine->blocks.push_back({0, clusters_[j], 0});
    }
    engine->runs.back().end = length(members);
  }

  std::vector<Gatherer> gatherers;
  for (Index j = 0; j < length(members); ++j) {
    // Moments may take more memory than the rows do, up to a few million numbers in all.
    const Index size = engine->patterns[j].size, spare = members[j] > 1 ? 4'000'000 / parts : 0;
    const Index cells = triangle(size) * triangle(width), values = size * width * members[j];
    const bool is_cheaper = cells <= std::max(values, spare) && cells < values * (size + width);
    gatherers.emplace_back(size, width, members[j], may_sum && is_cheaper);
  }
  for_each_subject(columns, starts_, [&](Index k, double* values) {
    if (!(frequency(k) > 0)) return;
    const Index j = pattern_of[k];
    Pattern& pattern = engine->patterns[j];
    for (Index i = 0; pattern.missing && i < pattern.size; ++i) {
      if (pattern.lacks(i, i)) std::fill_n(values + i * width, width, 0.0);
    }
    gatherers[j].add(values, frequency(k));
    if (--members[j] == 0) Gatherer(std::move(gatherers[j])).finish(pattern);
  });

  for (Index b = 0; b < length(engine->runs); ++b) {
    for (Index j = engine->runs[b].begin; j < engine->runs[b].end; ++j) {
      const Pattern& pattern = engine->patterns[j];
      const Index size = pattern.size, nodes = tapes_[pattern.entries.tape]->size();
      engine->blocks[b].rows += pattern.subjects * static_cast<double>(size);
      engine->blocks[b].cost +=
          static_cast<double>(pattern.values.size() * (size + width) + pattern.moments.size() +
                              triangle(size) * (size + 2 * nodes) + 1000);
    }
  }
  return engine;
}

std::shared_ptr<Engine> DenseLayout::without(const Indices& some, const Engine& whole,
                                             const Columns& columns, int) const {
  const auto* own = dynamic_cast<const DenseEngine*>(&whole);
  require(own && own->tapes == tapes_ && length(own->patterns) == parts &&
              own->width == columns.width() && starts_.back() <= columns.rows(),
          "the engine is not this layout's");
  auto engine = std::make_shared<DenseEngine>(*own);
  Matrix values;
  for (Index subject : some) {
    const Index k = subject - subjects.begin;
    const Indices& members = members_[pattern_of_[k]];
    Pattern& pattern = engine->patterns[pattern_of_[k]];
    require(pattern.size == starts_[k + 1] - starts_[k], "the engine is not this layout's");
    pattern.subjects -= 1;
    if (pattern.moments.size()) {
      columns.convert({starts_[k], starts_[k + 1]}, values);
      Pattern alone;
      Gatherer gatherer(pattern.size, own->width, 1, true);
      gatherer.add(values.data(), 1);
      gatherer.finish(alone);
      pattern.moments -= alone.moments;
      continue;
    }
    const Index place = std::lower_bound(members.begin(), members.end(), subject) - members.begin();
    for (Index j = place; j < pattern.values.cols(); j += length(members)) {
      pattern.values.col(j).setZero();
    }
  }
  return engine;
}

class DenseLayout::OpenPatterns final : public OpenEngine {
 public:
  OpenPatterns(const DenseLayout& layout, const Columns& columns)
      : layout_(layout),
        engine_(layout.gather(columns, nullptr, false)),
        responses_(columns.y.cols()),
        slopes_(layout.parts) {
    require(length(own().patterns) == layout.parts, "a response is missing");
    for (Index j = 0; j < layout.parts; ++j) own().patterns[j].slopes = &slopes_[j];
  }

  std::shared_ptr<const Engine> engine() const override { return engine_; }

  void load(const double* responses) override {
    for_each_value([=](Pattern& to, Index i, Index at) { to.values(i) = responses[at]; });
  }

  void write_slopes(const double*, double* out) const override {
    for_each_value([=](Pattern& to, Index i, Index at) { out[at] = (*to.slopes)(i); });
  }

 private:
  DenseEngine& own() const { return static_cast<DenseEngine&>(*engine_); }

  // Calls f(pattern, a place among its values, the same number's among the responses).
  template <class F>
  void for_each_value(F f) const {
    const Index r = responses_;
    for (Index j = 0; j < layout_.parts; ++j) {
      Pattern& pattern = own().patterns[j];
      Index i = (own().width - r) * length(layout_.members_[j]) * pattern.size;
      for (Index column = 0; column < r; ++column) {
        for (Index subject : layout_.members_[j]) {
          const Index first = layout_.starts_[subject - layout_.subjects.begin];
          for (Index n = 0; n < pattern.size; ++n) f(pattern, i++, (first + n) * r + column);
        }
      }
    }
  }

  const DenseLayout& layout_;
  std::shared_ptr<Engine> engine_;
  Index responses_;
  std::vector<Matrix> slopes_;
};

std::unique_ptr<OpenEngine> DenseLayout::open(const Columns& columns) const {
  return std::make_unique<OpenPatterns>(*this, columns);
}

class DenseLayout::PatternReader final : public Reader {
 public:
  PatternReader(const DenseLayout& layout, const double* given) : layout_(layout), inputs_(given) {}

  void read(Index pattern, const Visit& visit) override {
    const Entries at = layout_.entries_[pattern];
    if (std::exchange(number_, at.tape) != at.tape) {
      tape_.emplace(*layout_.tapes_[at.tape]).start(inputs_, nullptr);
    }
    double* entries = matrix_.reset(layout_.sizes_[pattern]);
    tape_->evaluate(at.rows, &entries);
    for (Index subject : layout_.members_[pattern]) visit(matrix_, subject);
  }

 private:
  const DenseLayout& layout_;
  const double* inputs_;
  Index number_ = -1;  // Of the tape that is being played.
  std::optional<TapePlayer> tape_;
  WholeMatrix matrix_;
};

std::unique_ptr<Layout::Reader> DenseLayout::make_reader(const double* given) const {
  return std::make_unique<PatternReader>(*this, given);
}

}  // namespace longcov
