#include "engines/dense_engine.hpp"

#include <Eigen/QR>
#include <string_view>
#include <unordered_map>

#include "support/factor.hpp"
#include "support/log_sum.hpp"

namespace longcov {
namespace {

Index triangle(Index size) { return size * (size + 1) / 2; }

// Replaces `rows` by the R of its QR decomposition, which has the same cross-products.
void reduce_rows(Matrix& rows) {
  const Eigen::HouseholderQR<Eigen::Ref<Matrix>> in_place(rows);
  rows = Matrix(rows.topRows(rows.cols()).triangularView<Eigen::Upper>());
}

// Returns the values of `members`, laid out as Pattern::values describes.
Matrix hold(const double* columns, Index width, const Indices& starts, const Indices& members) {
  const Index size = starts[members[0] + 1] - starts[members[0]];
  Matrix rows(length(members), size * width);
  for (Index k = 0; k < length(members); ++k) {
    rows.row(k) = ConstMatrixView(columns + starts[members[k]] * width, 1, size * width);
  }
  if (rows.rows() > 2 * rows.cols()) reduce_rows(rows);
  Matrix values(size, rows.rows() * width);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < width; ++j) {
      for (Index k = 0; k < rows.rows(); ++k)
        values(i, j * rows.rows() + k) = rows(k, i * width + j);
    }
  }
  return values;
}

}  // namespace

Indices find_patterns(const double* keys, Index width, const Indices& starts) {
  std::unordered_map<std::string_view, Index> numbers;
  Indices pattern_of;
  for (Index k = 0; k + 1 < length(starts); ++k) {
    const std::string_view bytes(reinterpret_cast<const char*>(keys + starts[k] * width),
                                 (starts[k + 1] - starts[k]) * width * sizeof(double));
    pattern_of.push_back(numbers.emplace(bytes, length(numbers)).first->second);
  }
  return pattern_of;
}

class DenseEngine::DenseWorker : public Engine::Worker {
 public:
  explicit DenseWorker(const DenseEngine& engine) : engine_(engine) {
    Index size = 0, values = 0;
    for (const Pattern& pattern : engine.patterns_) {
      size = std::max(size, pattern.size);
      values = std::max(values, pattern.values.size());
    }
    entries_.resize(std::max(triangle(size), TapePlayer::kStrip));
    for (Vector* memory : {&factor_, &inverse_, &slope_}) memory->resize(size * size);
    for (Vector* memory : {&white_, &weighted_}) memory->resize(values);
  }

  double sums(Range blocks, const double*, TapePlayer& tape, Matrix& gram) override {
    double logdet = 0;
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      for_each_pattern(block, tape, [&](const Pattern& pattern, double* entries) {
        logdet += static_cast<double>(pattern.subjects) * whiten(pattern, entries);
        const MatrixView white = by_column(white_, pattern);
        gram.noalias() += white.transpose() * white;
      });
    }
    return logdet;
  }

  // With V = L L' and E = L^-1 C, the derivative in V is L^-T (weight n I - sum of E A E') L^-1.
  void gradient(Range blocks, const double*, TapePlayer& tape, double weight, const Matrix& a,
                double*) override {
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Range rows =
          for_each_pattern(block, tape, [&](const Pattern& pattern, double* entries) {
            whiten(pattern, entries);
            by_column(weighted_, pattern).noalias() = by_column(white_, pattern) * a;
            MatrixView slope = square(slope_, pattern), half = square(factor_, pattern);
            const MatrixView inverse = square(inverse_, pattern);
            slope.setIdentity();
            slope *= weight * static_cast<double>(pattern.subjects);
            slope.noalias() -= by_time(weighted_, pattern) * by_time(white_, pattern).transpose();
            half.noalias() = slope * inverse;
            slope.noalias() = inverse.transpose() * half;
            for (Index i = 0; i < pattern.size; ++i) {
              for (Index j = 0; j <= i; ++j) *entries++ = (i == j ? 1 : 2) * slope(j, i);
            }
          });
      const double* slopes = entries_.data();
      tape.pull_back(rows, &slopes);
    }
  }

 private:
  // Evaluates a block's entries, calls f(pattern, its entries), and returns the tape's rows.
  template <class F>
  Range for_each_pattern(Index block, TapePlayer& tape, F f) {
    const Pattern* first = &engine_.patterns_[engine_.blocks_[block].begin];
    const Pattern* last = &engine_.patterns_[engine_.blocks_[block].end - 1];
    const Range rows{first->first_entry, last->first_entry + triangle(last->size)};
    double* entries = entries_.data();
    tape.evaluate(rows, &entries);
    for (; first <= last; ++first) f(*first, entries + (first->first_entry - rows.begin));
    return rows;
  }

  // Fills `inverse_` with L^-1 and `white_` with L^-1 C, and returns ln|V|.
  double whiten(const Pattern& pattern, const double* entries) {
    MatrixView factor = square(factor_, pattern), inverse = square(inverse_, pattern);
    for (Index i = 0; i < pattern.size; ++i) {
      for (Index j = 0; j <= i; ++j) factor(i, j) = *entries++;
    }
    const double logdet = cholesky(factor);
    invert_lower(factor, inverse);
    by_time(white_, pattern).noalias() = inverse * pattern.values;
    return logdet;
  }

  static MatrixView square(Vector& memory, const Pattern& pattern) {
    return {memory.data(), pattern.size, pattern.size};
  }
  static MatrixView by_time(Vector& memory, const Pattern& pattern) {
    return {memory.data(), pattern.size, pattern.values.cols()};
  }
  MatrixView by_column(Vector& memory, const Pattern& pattern) const {
    return {memory.data(), pattern.values.size() / engine_.width(), engine_.width()};
  }

  const DenseEngine& engine_;
  Vector entries_, factor_, inverse_, slope_, white_, weighted_;
};

DenseEngine::DenseEngine(Tape recorded, const double* columns, Index width, const Indices& starts,
                         const Indices& pattern_of, const Indices& counts)
    : Engine(std::move(recorded), width) {
  require(tape().outputs() == 1, "the tape must give covariances");
  require(length(pattern_of) + 1 == length(starts), "each subject needs a pattern");
  std::vector<Indices> members;
  for (Index k = 0; k < length(pattern_of); ++k) {
    require(0 <= pattern_of[k] && pattern_of[k] <= length(members), "patterns must count from 0");
    if (pattern_of[k] == length(members)) members.emplace_back();
    Indices& same = members[pattern_of[k]];
    same.push_back(k);
    require(starts[k + 1] - starts[k] == starts[same[0] + 1] - starts[same[0]],
            "the subjects of a pattern must have the same number of rows");
  }

  require(counts.size() == members.size(), "each pattern needs a count");

  Index entries = 0;
  std::vector<double> costs;
  for (const Indices& same : members) {
    Matrix values = hold(columns, width, starts, same);
    const Index size = values.rows(), end = entries + triangle(size);
    if (blocks_.empty() || end - patterns_[blocks_.back().begin].first_entry > TapePlayer::kStrip) {
      blocks_.push_back({length(patterns_), length(patterns_)});
      costs.push_back(0);
    }
    ++blocks_.back().end;
    costs.back() += static_cast<double>(values.size() * (size + width) +
                                        triangle(size) * (size + 2 * tape().size()) + 4000);
    patterns_.push_back({size, counts[patterns_.size()], entries, std::move(values)});
    entries = end;
  }
  require(entries == tape().rows(), "the tape needs a row for each entry of each pattern");
  plan(costs);
}

std::unique_ptr<Engine::Worker> DenseEngine::make_worker() const {
  return std::make_unique<DenseWorker>(*this);
}

}  // namespace longcov
