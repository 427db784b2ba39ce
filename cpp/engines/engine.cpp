#include "engines/engine.hpp"

#include <numeric>

#include "support/parallel.hpp"

namespace longcov {
namespace {

// Costs count multiplications. Starting a thread takes about as long as a hundred thousand.
constexpr double kChunkCost = 1.5e5;
constexpr double kThreadCost = 4e5;
constexpr Index kMostChunks = 128;
// Each chunk holds its own partial results; this bounds their memory, in numbers.
constexpr Index kMostPartials = Index{1} << 22;

}  // namespace

Engine::Engine(Tape tape, Index width) : tape_(std::move(tape)), width_(width) {
  require(width > 0, "an engine needs at least one column");
}

void Engine::plan(const std::vector<double>& block_costs) {
  cost_ = std::accumulate(block_costs.begin(), block_costs.end(), 0.0);
  const Index most =
      std::clamp<Index>(kMostPartials / std::max(inputs(), width_ * width_), 2, kMostChunks);
  const double target = std::max(kChunkCost, cost_ / static_cast<double>(most));
  Index first = 0;
  double held = 0;
  for (Index end = 1; end <= length(block_costs); ++end) {
    held += block_costs[end - 1];
    if (held < target && end < length(block_costs)) continue;
    chunks_.push_back({first, end});
    first = end;
    held = 0;
  }
}

// Calls task(worker, player, square, item, chunk, partial) for each chunk of each item of the
// batch, and returns the sums of the `size` numbers at `partial`: (batch, size).
template <class Task>
std::vector<double> Engine::sum_over_chunks(Index batch, Index size, int threads, Task task) const {
  const Index chunks = length(chunks_);
  std::vector<double> partials(chunks * batch * size);
  const double useful = cost_ * static_cast<double>(batch) / kThreadCost + 1;
  parallel_for(batch * chunks, static_cast<int>(std::min<double>(threads, useful)), [&] {
    return [&, worker = make_worker(), player = TapePlayer(tape_),
            square = Matrix(width_, width_)](Index job) mutable {
      const Index item = job / chunks, chunk = job % chunks;
      task(*worker, player, square, item, chunks_[chunk],
           partials.data() + (chunk * batch + item) * size);
    };
  });
  for (Index chunk = 1; chunk < chunks; ++chunk) {
    for (Index i = 0; i < batch * size; ++i) partials[i] += partials[chunk * batch * size + i];
  }
  partials.resize(batch * size);
  return partials;
}

void Engine::sums(const double* inputs, Index batch, int threads, double* logdet,
                  double* gram) const {
  const Index cells = width_ * width_;
  const auto totals = sum_over_chunks(batch, cells + 1, threads,
                                      [&](Worker& worker, TapePlayer& player, Matrix& square,
                                          Index item, Range blocks, double* partial) {
                                        const double* own = inputs + item * tape_.inputs();
                                        player.start(own, nullptr);
                                        square.setZero();
                                        partial[cells] = worker.sums(blocks, own, player, square);
                                        MatrixView(partial, width_, width_) =
                                            square.selfadjointView<Eigen::Lower>();
                                      });
  for (Index item = 0; item < batch; ++item) {
    std::copy_n(&totals[item * (cells + 1)], cells, gram + item * cells);
    logdet[item] = totals[item * (cells + 1) + cells];
  }
}

void Engine::gradient(const double* inputs, double weight, const double* a, Index batch,
                      int threads, double* gradient) const {
  const auto totals =
      sum_over_chunks(batch, tape_.inputs(), threads,
                      [&](Worker& worker, TapePlayer& player, Matrix& square, Index item,
                          Range blocks, double* partial) {
                        const double* own = inputs + item * tape_.inputs();
                        player.start(own, partial);
                        square = ConstMatrixView(a + item * width_ * width_, width_, width_);
                        worker.gradient(blocks, own, player, weight, square, partial);
                        player.finish();
                      });
  std::copy(totals.begin(), totals.end(), gradient);
}

}  // namespace longcov
