// What every engine computes, and how the work is shared among threads.
//
// With C_k the columns [X Y] of subject k, a Gaussian likelihood sees the data only through
//   logdet = sum of ln|V_k|,   gram = sum of C_k' V_k^-1 C_k,
// and its gradient is that of  weight * logdet + tr(A gram)  for a small symmetric matrix A.
#pragma once

#include "engines/tape.hpp"

namespace longcov {

class Engine {
 public:
  virtual ~Engine() = default;

  Index inputs() const { return tape_.inputs(); }
  Index width() const { return width_; }
  // Roughly the multiplications in one evaluation.
  double cost() const { return cost_; }

  // inputs: (batch, inputs) -> logdet: (batch), gram: (batch, width, width). A logdet is NaN where
  // some V_k is not positive definite.
  void sums(const double* inputs, Index batch, int threads, double* logdet, double* gram) const;

  // inputs: (batch, inputs), a: (batch, width, width) -> gradient: (batch, inputs).
  void gradient(const double* inputs, double weight, const double* a, Index batch, int threads,
                double* gradient) const;

 protected:
  // One thread's memory. `tape` has been started; the methods add up a run of blocks.
  class Worker {
   public:
    virtual ~Worker() = default;
    // Returns the blocks' logdet, and adds to the lower triangle of `gram`.
    virtual double sums(Range blocks, const double* inputs, TapePlayer& tape, Matrix& gram) = 0;
    virtual void gradient(Range blocks, const double* inputs, TapePlayer& tape, double weight,
                          const Matrix& a, double* gradient) = 0;
  };

  Engine(Tape tape, Index width);
  const Tape& tape() const { return tape_; }
  // Groups the blocks into chunks, the tasks of threads. They depend on the problem alone and are
  // summed in order, so results have the same bits for any number of threads.
  void plan(const std::vector<double>& block_costs);

 private:
  virtual std::unique_ptr<Worker> make_worker() const = 0;
  template <class Task>
  std::vector<double> sum_over_chunks(Index batch, Index size, int threads, Task task) const;

  Tape tape_;
  Index width_;
  std::vector<Range> chunks_;
  double cost_ = 0;
};

}  // namespace longcov
