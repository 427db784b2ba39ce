// What every engine computes.
//
// With C_k the columns [X Y] of subject k, a Gaussian likelihood sees the data only through
//   logdet = sum of ln|V_k|,   gram = sum of C_k' V_k^-1 C_k,
// and its gradient is that of  weight * logdet + tr(A gram)  for a small symmetric matrix A.
#pragma once

#include <functional>

#include "formula/tape.hpp"
#include "layout/columns.hpp"
#include "subject/subject.hpp"

namespace longcov {

// Some subjects' columns, in the form in which one way of whitening needs them.
class Engine {
 public:
  // The least work that can be done apart from the rest. It never spans two clusters.
  struct Block {
    double cost;  // Roughly its multiplications.
    Index cluster;
    double rows;  // Those of its subjects; NaN if it does not hold whole subjects.
  };

  // One thread's memory.
  class Worker {
   public:
    virtual ~Worker() = default;
    // Sets the inputs. Derivatives will be added to `gradient`, which may be null for sums().
    virtual void start(const double* inputs, double* gradient) = 0;
    // Returns the blocks' logdet, or NaN, and adds to the lower triangle of `gram`.
    virtual double sums(Range blocks, Matrix& gram) = 0;
    virtual void gradient(Range blocks, double weight, const Matrix& a) = 0;
    // Completes the gradient.
    virtual void finish() = 0;

    // Where sums() may leave `memo` numbers for each block, or null; and whether it has done so at
    // these inputs, for gradient() to read.
    double* memos = nullptr;
    bool has_memos = false;
  };

  virtual ~Engine() = default;
  virtual std::unique_ptr<Worker> make_worker() const = 0;

  Index inputs = 0;
  Index width = 0;
  Index memo = 0;
  std::vector<Block> blocks;
};

using Engines = std::vector<std::shared_ptr<const Engine>>;

// A worker whose covariances come from a tape.
class TapeWorker : public Engine::Worker {
 public:
  explicit TapeWorker(const Tape& tape) : tape_(tape) {}
  void start(const double* inputs, double* gradient) override { tape_.start(inputs, gradient); }
  void finish() override { tape_.finish(); }

 protected:
  TapePlayer tape_;
};

// An engine whose last columns, the responses, change from one evaluation to the next, as residuals
// do with their mean. It serves one caller. Arrays are (all rows, responses), at weight 1.
class OpenEngine {
 public:
  virtual ~OpenEngine() = default;
  virtual std::shared_ptr<const Engine> engine() const = 0;
  virtual void load(const double* responses) = 0;
  // After a gradient: writes half the slope of tr(A gram) in its rows' responses, V^-1 C A.
  virtual void write_slopes(const double* responses, double* out) const = 0;
};

// All that an engine needs but the columns. A layout is filled again for each refit, and a factor
// reads the subjects' matrices from it.
class Layout {
 public:
  // One thread's memory for reading subjects at some inputs.
  class Reader {
   public:
    using Visit = std::function<void(Subject& subject, Index number)>;
    virtual ~Reader() = default;
    virtual void read(Index part, const Visit& visit) = 0;
  };

  virtual ~Layout() = default;
  // Subject k counts frequencies[k] times; once, if that is null. A dense layout leaves out a row
  // whose last column is NaN.
  virtual std::shared_ptr<Engine> fill(const Columns& columns, const double* frequencies,
                                       int threads) const = 0;
  // The engine of all but some of its subjects. Where that has sums, it corrects those of `whole`.
  virtual std::shared_ptr<Engine> without(const Indices& some, const Engine& whole,
                                          const Columns& columns, int threads) const = 0;
  // The columns have no X, and their responses must be finite.
  virtual std::unique_ptr<OpenEngine> open(const Columns& columns) const = 0;
  virtual std::unique_ptr<Reader> make_reader(const double* inputs) const = 0;

  Range subjects;
  Index inputs = 0;
  Index parts = 0;             // The runs of subjects that a reader takes at a time.
  bool lacks_effects = false;  // Whether its matrices leave out the subjects' random effects.
};

}  // namespace longcov
