#include "likelihood/sums.hpp"

#include <cmath>

namespace longcov {

namespace {

// Costs count multiplications. Starting a thread takes about as long as a hundred thousand.
constexpr double kChunkCost = 1.5e5;
constexpr double kThreadCost = 4e5;
constexpr Index kMostChunks = 128;
// Each chunk holds its own partial results; this bounds their memory, in numbers.
constexpr Index kMostPartials = Index{1} << 22;

}  // namespace

Chunks::Chunks(Engines all, Index n_inputs, Index n_columns)
    : engines(std::move(all)), inputs(n_inputs), width(n_columns) {
  for (const auto& engine : engines) {
    require(engine && engine->inputs <= inputs && engine->width == width,
            "an engine does not match the likelihood");
    for (const Engine::Block& block : engine->blocks) cost += block.cost;
  }
  const Index most =
      std::clamp<Index>(kMostPartials / std::max(inputs, width * width), 2, kMostChunks);
  const double target = std::max(kChunkCost, cost / static_cast<double>(most));
  for (Index j = 0; j < length(engines); ++j) {
    double held = target;
    for (Index b = 0; b < length(engines[j]->blocks); ++b) {
      if (held >= target) {
        chunks.push_back({j, {b, b}});
        held = 0;
      }
      held += engines[j]->blocks[b].cost;
      ++chunks.back().blocks.end;
    }
  }
}

double Chunks::thin(Index stride) {
  double rows = cost = 0;
  chunks.clear();
  for (Index j = 0; j < length(engines); ++j) {
    for (Index b = stride / 2; b < length(engines[j]->blocks); b += stride) {
      chunks.push_back({j, {b, b + 1}});
      cost += engines[j]->blocks[b].cost;
      rows += engines[j]->blocks[b].rows;
    }
  }
  return rows;
}

int Chunks::useful_threads(int threads, Index count) const {
  const double useful = cost * static_cast<double>(count) / kThreadCost + 1;
  return std::max(1, static_cast<int>(std::min<double>(threads, useful)));
}

LocalSums::LocalSums(const Chunks& chunks, int threads)
    : chunks_(chunks), desks_(chunks.useful_threads(threads)) {
  for (Desk& desk : desks_) {
    desk.workers.resize(chunks.engines.size());
    desk.gram.resize(chunks.width, chunks.width);
  }
  for (const auto& engine : chunks.engines) {
    const Index numbers = engine->memo * length(engine->blocks);
    memos_.emplace_back(numbers <= kMostPartials ? numbers : 0);
  }
}

// Calls task(worker, desk, blocks, partial) for each chunk, and returns the sums of the `size`
// numbers at `partial`.
template <class Task>
const double* LocalSums::sum_over_chunks(Index size, Task task) {
  const Index count = length(chunks_.chunks);
  partials_.assign(std::max<Index>(count, 1) * size, 0.0);
  std::atomic<Index> taken{0};
  team.for_each(count, static_cast<int>(desks_.size()), [&] {
    return [&, desk = &desks_[taken++]](Index j) {
      const auto [engine, blocks] = chunks_.chunks[j];
      auto& worker = desk->workers[engine];
      if (!worker) worker = chunks_.engines[engine]->make_worker();
      worker->memos = memos_[engine].size() ? memos_[engine].data() : nullptr;
      task(*worker, *desk, blocks, partials_.data() + j * size);
    };
  });
  for (Index j = 1; j < count; ++j) {
    for (Index i = 0; i < size; ++i) partials_[i] += partials_[j * size + i];
  }
  return partials_.data();
}

void LocalSums::pack(const Matrix& gram, double logdet, double* partial) const {
  for_each_cell(chunks_.width, [&](Index cell, Index i, Index j) { partial[cell] = gram(i, j); });
  partial[triangle(chunks_.width)] = logdet;
}

void LocalSums::unpack(const double* total, double* logdet, double* gram) const {
  const Index width = chunks_.width;
  for_each_cell(width, [&](Index cell, Index i, Index j) {
    gram[i * width + j] = gram[j * width + i] = total[cell];
  });
  *logdet = total[triangle(width)];
}

void LocalSums::sums(const double* inputs, Index count, double* logdets, double* grams) {
  const Index width = chunks_.width;
  for (Index item = 0; item < count; ++item, inputs += chunks_.inputs, grams += width * width) {
    summed_at_.resize(0);
    const double* total =
        sum_over_chunks(triangle(width) + 1,
                        [&](Engine::Worker& worker, Desk& desk, Range blocks, double* partial) {
                          worker.start(inputs, nullptr);
                          pack(desk.gram, worker.sums(blocks, desk.gram.setZero()), partial);
                        });
    unpack(total, logdets + item, grams);
    summed_at_ = ConstMatrixView(inputs, chunks_.inputs, 1);
  }
}

void LocalSums::gradient(const double* inputs, Index count, double weight, const double* a,
                         double* gradients) {
  const Index width = chunks_.width, size = chunks_.inputs;
  for (Index item = 0; item < count; ++item, inputs += size, a += width * width) {
    const bool is_summed =
        summed_at_.size() == size && summed_at_ == ConstMatrixView(inputs, size, 1);
    const double* total = sum_over_chunks(
        size, [&](Engine::Worker& worker, Desk& desk, Range blocks, double* partial) {
          worker.start(inputs, partial);
          worker.has_memos = is_summed && worker.memos;
          worker.gradient(blocks, weight, desk.a = ConstMatrixView(a, width, width));
          worker.finish();
        });
    std::copy_n(total, size, gradients + item * size);
  }
}

void LocalSums::sums_and_gradient(const double* inputs, double weight, const double* a,
                                  double* logdet, double* gram, double* gradient) {
  const Index width = chunks_.width, size = chunks_.inputs;
  summed_at_.resize(0);
  const auto task = [&](Engine::Worker& worker, Desk& desk, Range blocks, double* partial) {
    worker.start(inputs, partial);
    worker.has_memos = worker.memos != nullptr;
    desk.gram.setZero();
    desk.a = ConstMatrixView(a, width, width);
    double own = 0;
    for (Index block = blocks.begin; block < blocks.end; ++block) {
      own += worker.sums({block, block + 1}, desk.gram);
      if (!std::isnan(own)) worker.gradient({block, block + 1}, weight, desk.a);
    }
    worker.finish();
    pack(desk.gram, own, partial + size);
  };
  const double* total = sum_over_chunks(size + triangle(width) + 1, task);
  std::copy_n(total, size, gradient);
  unpack(total + size, logdet, gram);
}

}  // namespace longcov
