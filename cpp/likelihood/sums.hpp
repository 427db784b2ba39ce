// The two sums of engines/engine.hpp over all subjects, and how threads share that work.
#pragma once

#include "engines/engine.hpp"
#include "support/parallel.hpp"

namespace longcov {

// Each of `count` items has `inputs` numbers, and one matrix of (width, width).
class Sums {
 public:
  virtual ~Sums() = default;
  // A logdet is NaN where some V_k is not positive definite.
  virtual void sums(const double* inputs, Index count, double* logdets, double* grams) = 0;
  virtual void gradient(const double* inputs, Index count, double weight, const double* a,
                        double* gradients) = 0;
};

// Runs of blocks, the tasks of threads. They depend on the problem alone and are summed in order,
// so results have the same bits for any number of threads.
struct Chunks {
  struct Chunk {
    Index engine;
    Range blocks;
  };
  Chunks() = default;
  Chunks(Engines engines, Index inputs, Index width);
  // Keeps one block in so many, and returns their rows; NaN if blocks do not hold whole subjects.
  double thin(Index stride);
  // How many threads pay for `count` evaluations.
  int useful_threads(int threads, Index count = 1) const;

  Engines engines;
  Index inputs = 0, width = 0;
  std::vector<Chunk> chunks;
  double cost = 0;  // Roughly the multiplications in one evaluation.
};

// Sums from engines in this process. It keeps its memory from call to call.
class LocalSums : public Sums {
 public:
  LocalSums(const Chunks& chunks, int threads);

  void sums(const double* inputs, Index count, double* logdets, double* grams) override;
  void gradient(const double* inputs, Index count, double weight, const double* a,
                double* gradients) override;
  // Both of those for one item, whose A is known beforehand. Each block's tape then plays once.
  void sums_and_gradient(const double* inputs, double weight, const double* a, double* logdet,
                         double* gram, double* gradient);

  Team team;

 private:
  // One thread's workers, made when first needed, its gram and its A.
  struct Desk {
    std::vector<std::unique_ptr<Engine::Worker>> workers;
    Matrix gram, a;
  };
  template <class Task>
  const double* sum_over_chunks(Index size, Task task);

  // A chunk's sums are the gram's lower triangle, and then the logdet.
  void pack(const Matrix& gram, double logdet, double* partial) const;
  void unpack(const double* total, double* logdet, double* gram) const;

  const Chunks& chunks_;
  std::vector<Desk> desks_;
  std::vector<double> partials_;
  // What each engine's last sums left for its gradient, and the inputs of those sums.
  std::vector<Vector> memos_;
  Vector summed_at_;
};

}  // namespace longcov
