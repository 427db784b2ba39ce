// A recorded formula, run over many rows, forwards for values and backwards for derivatives.
//
// A covariance structure is written once, in NumPy's notation. Python records its operations on a
// tape, and an engine replays them on strips of rows that fit the cache. So the core knows no
// model by name, and every structure has an exact gradient.
#pragma once

#include "formula/operations.hpp"

namespace longcov {

class Tape {
 public:
  // A function of the earlier nodes `a` and `b`, or a leaf.
  struct Node {
    Op op;
    Index a, b;
  };

  Tape(std::vector<Node> nodes, Indices outputs, std::vector<double> constants,
       std::vector<Buffer<double>> columns, std::vector<Buffer<std::int32_t>> indices,
       std::vector<Buffer<std::uint8_t>> flags, Index inputs, Index rows);

  Index inputs() const { return inputs_; }
  Index rows() const { return rows_; }
  Index outputs() const { return length(outputs_); }
  Index size() const { return length(nodes_); }
  // Whether an output can differ from row to row.
  bool varies(Index output) const { return varies_[outputs_[output]]; }

 private:
  friend class TapePlayer;

  std::vector<Node> nodes_;
  Indices outputs_;
  std::vector<double> constants_;
  std::vector<Buffer<double>> columns_;
  std::vector<Buffer<std::int32_t>> indices_;
  std::vector<Buffer<std::uint8_t>> flags_;
  Index inputs_;
  Index rows_;
  std::vector<char> varies_;          // Per node: it depends on the row.
  std::vector<char> differentiable_;  // Per node: it depends on an input.
};

// One thread's memory for replaying a tape.
class TapePlayer {
 public:
  static constexpr Index kStrip = 256;

  explicit TapePlayer(const Tape& tape);

  // Sets the inputs. Derivatives will be added to `gradient`, which has an entry per input and may
  // be null if none are wanted.
  void start(const double* inputs, double* gradient);
  // Writes output j for `rows` to values[j].
  void evaluate(Range rows, double* const* values);
  // Takes the derivatives of some function in each output and row, and passes them to the inputs.
  void pull_back(Range rows, const double* const* slopes);
  // Completes the gradient.
  void finish();

 private:
  void play(Range strip);
  void forward(Index node, Index first_row, Index count);
  void backward(Index node, Index first_row, Index count);
  double* scratch(Index node) { return values_.col(node).data(); }
  double* slope(Index node) { return slopes_.col(node).data(); }

  const Tape& tape_;
  Matrix values_;                     // (strip, nodes)
  Matrix slopes_;                     // (strip, nodes)
  std::vector<const double*> value_;  // In `values_`, or straight in a column.
  const double* inputs_ = nullptr;
  double* gradient_ = nullptr;
  Range played_;
};

}  // namespace longcov
