#include "engines/step_engine.hpp"

#include <cmath>

#include "markov/step.hpp"
#include "support/log_sum.hpp"

namespace longcov {
namespace {

constexpr Index kStepsPerBlock = TapePlayer::kStrip;

// Calls f(cell, row, column) over a lower triangle.
template <class F>
void for_each_cell(Index width, F f) {
  for (Index column = 0, cell = 0; column < width; ++column) {
    for (Index row = column; row < width; ++row) f(cell++, row, column);
  }
}

}  // namespace

class StepEngine::StepWorker : public Engine::Worker {
 public:
  explicit StepWorker(const StepEngine& engine)
      : engine_(engine), outputs_(kStepsPerBlock, 3), cells_(engine.moments_.rows()) {}

  double sums(Range blocks, const double*, TapePlayer& tape, Matrix& gram) override {
    double logdet = 0;
    cells_.setZero();
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Range steps = evaluate(block, tape);
      for (Index s = steps.begin; s < steps.end; ++s) {
        const auto step = markov_step<false, false>(link(s, s - steps.begin), 0);
        if (!(step.diagonal > 0)) return kNaN;
        logdet += engine_.counts_[s] * std::log(step.diagonal);
        const double c = 1 - step.phi;
        cells_ += (moment(s, 0) + c * (moment(s, 1) + c * moment(s, 2))) * (1 / step.diagonal);
      }
    }
    for_each_cell(gram.rows(), [&](Index cell, Index i, Index j) { gram(i, j) += cells_[cell]; });
    return logdet;
  }

  void gradient(Range blocks, const double*, TapePlayer& tape, double weight, const Matrix& a,
                double*) override {
    for_each_cell(a.rows(),
                  [&](Index cell, Index i, Index j) { cells_[cell] = (i == j ? 1 : 2) * a(i, j); });
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      const Range steps = evaluate(block, tape);
      for (Index s = steps.begin; s < steps.end; ++s) {
        const Index i = s - steps.begin;
        const auto from = link(s, i);
        const auto step = markov_step<false, false>(from, 0);
        const double c = 1 - step.phi, precision = 1 / step.diagonal;
        const double linear = cells_.dot(moment(s, 1)), square = cells_.dot(moment(s, 2));
        const double quadratic = cells_.dot(moment(s, 0)) + c * (linear + c * square);
        const auto slopes = markov_step_slopes<false, false, double>(
            from, 0,
            {-precision * (linear + 2 * c * square),
             precision * (weight * engine_.counts_[s] - precision * quadratic), 0});
        // Each slope takes the place of its output.
        outputs_(i, 0) = slopes.variance + slopes.log_ratio / (2 * outputs_(i, 0));
        outputs_(i, 1) = -slopes.log_ratio / (2 * outputs_(i, 1));
        outputs_(i, 2) = slopes.slack * engine_.linked_[s];
      }
      tape.pull_back(steps, columns_);
    }
  }

 private:
  Range evaluate(Index block, TapePlayer& tape) {
    const Index first = block * kStepsPerBlock;
    const Range steps{first, std::min(first + kStepsPerBlock, engine_.counts_.size())};
    tape.evaluate(steps, columns_);
    return steps;
  }

  Link<double> link(Index step, Index i) const {
    const double slack = engine_.linked_[step] != 0 ? outputs_(i, 2) : 1;
    return link_from_slack(outputs_(i, 0), std::sqrt(outputs_(i, 0) / outputs_(i, 1)), slack, 0.0);
  }

  Matrix::ConstColXpr moment(Index step, Index power) const {
    return engine_.moments_.col(3 * step + power);
  }

  const StepEngine& engine_;
  Matrix outputs_;
  Vector cells_;
  double* const columns_[3] = {&outputs_(0, 0), &outputs_(0, 1), &outputs_(0, 2)};
};

StepEngine::StepEngine(Tape recorded, Index width, Vector counts, Vector linked,
                       const double* moments)
    : Engine(std::move(recorded), width), counts_(std::move(counts)), linked_(std::move(linked)) {
  const Index steps = tape().rows();
  require(tape().outputs() == 3, "the tape must give variance, variance before and slack");
  require(counts_.size() == steps && linked_.size() == steps, "the tape needs a row per step");
  moments_.resize(width * (width + 1) / 2, 3 * steps);
  for (Index k = 0; k < 3 * steps; ++k) {
    const ConstMatrixView moment(moments + k * width * width, width, width);
    for_each_cell(width, [&](Index cell, Index i, Index j) { moments_(cell, k) = moment(i, j); });
  }
  std::vector<double> costs;
  for (Index first = 0; first < steps; first += kStepsPerBlock) {
    const Index each = 3 * moments_.rows() + 4 * tape().size() + 100;
    costs.push_back(static_cast<double>(std::min(kStepsPerBlock, steps - first) * each));
  }
  plan(costs);
}

std::unique_ptr<Engine::Worker> StepEngine::make_worker() const {
  return std::make_unique<StepWorker>(*this);
}

}  // namespace longcov
