#include "formula/tape.hpp"

#include <algorithm>
#include <cmath>

#include "support/read_ahead.hpp"

namespace longcov {
namespace {

template <class F>
void assign(double* __restrict out, Index count, F f) {
  for (Index i = 0; i < count; ++i) out[i] = f(i);
}

template <class F>
void accumulate(double* __restrict out, Index count, F f) {
  for (Index i = 0; i < count; ++i) out[i] += f(i);
}

}  // namespace

Tape::Tape(std::vector<Node> nodes, Indices outputs, std::vector<double> constants,
           std::vector<Buffer<double>> columns, std::vector<Buffer<std::int32_t>> indices,
           std::vector<Buffer<std::uint8_t>> flags, Index inputs, Index rows)
    : nodes_(std::move(nodes)),
      outputs_(std::move(outputs)),
      constants_(std::move(constants)),
      columns_(std::move(columns)),
      indices_(std::move(indices)),
      flags_(std::move(flags)),
      inputs_(inputs),
      rows_(rows) {
  require(rows > 0 && inputs >= 0, "a tape needs rows");
  for (const auto& column : columns_) require(column.size == rows, "a column has the wrong length");
  for (const auto& column : flags_) require(column.size == rows, "a column has the wrong length");
  for (const auto& index : indices_) {
    require(index.size == rows, "a column of indices has the wrong length");
    const auto [least, most] = std::minmax_element(index.data.get(), index.data.get() + rows);
    require(*least >= 0 && *most < inputs, "an index lies outside the inputs");
  }
  const Index leaf_limits[] = {length(constants_), length(columns_), inputs, length(indices_),
                               length(flags_)};
  for (auto& node : nodes_) {
    if (!is_function(node.op)) {
      require(Op::kConstant <= node.op && node.op <= Op::kFlags, "unknown operation");
      require(within(node.a, leaf_limits[static_cast<int>(node.op)]), "a leaf does not exist");
      varies_.push_back(node.op != Op::kConstant && node.op != Op::kInput);
      differentiable_.push_back(node.op == Op::kInput || node.op == Op::kGather);
      continue;
    }
    if (node.op < Op::kAdd) node.b = node.a;
    require(within(node.a, length(varies_)) && within(node.b, length(varies_)),
            "a node must follow its arguments");
    varies_.push_back(true);
    differentiable_.push_back(differentiable_[node.a] || differentiable_[node.b]);
  }
  require_within(outputs_, size(), "an output does not exist");
}

TapePlayer::TapePlayer(const Tape& tape)
    : tape_(tape),
      values_(std::min(kStrip, (tape.rows() + kLanes - 1) / kLanes * kLanes), tape.size()),
      slopes_(values_.rows(), tape.size()),
      value_(tape.size()) {
  slopes_.setZero();
  for (Index index = 0; index < tape.size(); ++index) {
    const Tape::Node& node = tape.nodes_[index];
    value_[index] = scratch(index);
    if (node.op == Op::kConstant) values_.col(index).setConstant(tape.constants_[node.a]);
  }
}

void TapePlayer::start(const double* inputs, double* gradient) {
  inputs_ = inputs;
  gradient_ = gradient;
  played_ = {};
  for (Index index = 0; index < tape_.size(); ++index) {
    const Tape::Node& node = tape_.nodes_[index];
    if (node.op == Op::kInput) values_.col(index).setConstant(inputs[node.a]);
  }
}

void TapePlayer::evaluate(Range rows, double* const* values) {
  for (Index first = rows.begin; first < rows.end; first += kStrip) {
    play({first, std::min(first + kStrip, rows.end)});
    for (Index j = 0; j < tape_.outputs(); ++j) {
      std::copy_n(value_[tape_.outputs_[j]], played_.size(), values[j] + (first - rows.begin));
    }
  }
}

void TapePlayer::pull_back(Range rows, const double* const* slopes) {
  for (Index first = rows.begin; first < rows.end; first += kStrip) {
    play({first, std::min(first + kStrip, rows.end)});
    const Index count = played_.size();
    for (Index j = 0; j < tape_.outputs(); ++j) {
      const double* given = slopes[j] + (first - rows.begin);
      if (!tape_.differentiable_[tape_.outputs_[j]]) continue;
      accumulate(slope(tape_.outputs_[j]), count, [=](Index i) { return given[i]; });
    }
    for (Index node = tape_.size() - 1; node >= 0; --node) {
      if (!tape_.varies_[node] || !tape_.differentiable_[node]) continue;
      backward(node, first, count);
      std::fill_n(slope(node), count, 0.0);
    }
  }
}

// The inputs have collected derivatives from every strip, and pass them on once.
void TapePlayer::finish() {
  for (Index index = 0; index < tape_.size(); ++index) {
    if (tape_.nodes_[index].op != Op::kInput) continue;
    gradient_[tape_.nodes_[index].a] += slopes_.col(index).sum();
    slopes_.col(index).setZero();
  }
}

void TapePlayer::play(Range strip) {
  if (strip.begin == played_.begin && strip.end == played_.end) return;
  played_ = strip;
  for (Index node = 0; node < tape_.size(); ++node) {
    if (tape_.varies_[node]) forward(node, strip.begin, strip.size());
  }
}

void TapePlayer::forward(Index index, Index first_row, Index count) {
  const Tape::Node& node = tape_.nodes_[index];
  double* out = scratch(index);
  if (node.op == Op::kColumn) {
    const double* column = tape_.columns_[node.a].data.get();
    const Index end = first_row + count;
    value_[index] = column + first_row;
    return ReadAhead(column + end, column + std::min(end + count, tape_.rows())).finish();
  }
  if (node.op == Op::kGather) {
    const std::int32_t* at = tape_.indices_[node.a].data.get() + first_row;
    return assign(out, count, [inputs = inputs_, at](Index i) { return inputs[at[i]]; });
  }
  if (node.op == Op::kFlags) {
    const std::uint8_t* flags = tape_.flags_[node.a].data.get() + first_row;
    return assign(out, count, [flags](Index i) { return static_cast<double>(flags[i]); });
  }
  const double *a = value_[node.a], *b = value_[node.b];
  if (node.op == Op::kExp) return fast::exp(a, out, count);
  if (node.op == Op::kExpm1) return fast::expm1(a, out, count);
  if (node.op == Op::kExprel) return fast::exprel(a, out, count);
  if (node.op == Op::kGammainc) return fast::gammainc(*a, b, out, count);
  with_operation(node.op, [=](auto value, auto, auto) {
    assign(out, count, [=](Index i) { return value(a[i], b[i]); });
  });
}

void TapePlayer::backward(Index index, Index first_row, Index count) {
  const Tape::Node& node = tape_.nodes_[index];
  const double *given = slope(index), *y = value_[index];
  if (node.op == Op::kGather) {
    const std::int32_t* at = tape_.indices_[node.a].data.get() + first_row;
    for (Index i = 0; i < count; ++i) gradient_[at[i]] += given[i];
    return;
  }
  const double *a = value_[node.a], *b = value_[node.b];
  const auto pass = [&](Index target, auto partial) {
    if (!tape_.differentiable_[target]) return;
    accumulate(slope(target), count, [=](Index i) { return given[i] * partial(a[i], b[i], y[i]); });
  };
  with_operation(node.op, [&](auto, auto in_a, auto in_b) {
    pass(node.a, in_a);
    if (node.op >= Op::kAdd) pass(node.b, in_b);
  });
}

}  // namespace longcov
