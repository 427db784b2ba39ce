#include "engines/tape.hpp"

#include <algorithm>
#include <cmath>

#include "support/exponential.hpp"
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

bool is_leaf(Op op) { return op <= Op::kGather; }

}  // namespace

Tape::Tape(std::vector<Node> nodes, Indices outputs, std::vector<double> constants,
           std::vector<Buffer<double>> columns, std::vector<Buffer<std::int32_t>> indices,
           Index inputs, Index rows)
    : nodes_(std::move(nodes)),
      outputs_(std::move(outputs)),
      constants_(std::move(constants)),
      columns_(std::move(columns)),
      indices_(std::move(indices)),
      inputs_(inputs),
      rows_(rows) {
  const auto within = [](Index i, Index count) { return 0 <= i && i < count; };
  require(rows > 0 && inputs >= 0, "a tape needs rows");
  for (const auto& column : columns_) require(column.size == rows, "a column has the wrong length");
  for (const auto& index : indices_) {
    require(index.size == rows, "a column of indices has the wrong length");
    const auto [least, most] = std::minmax_element(index.data.get(), index.data.get() + rows);
    require(*least >= 0 && *most < inputs, "an index lies outside the inputs");
  }
  const Index leaf_limits[] = {length(constants_), length(columns_), inputs, length(indices_)};
  for (auto& node : nodes_) {
    require(Op::kConstant <= node.op && node.op <= Op::kPower, "unknown operation");
    if (is_leaf(node.op)) {
      require(within(node.a, leaf_limits[static_cast<int>(node.op)]), "a leaf does not exist");
      varies_.push_back(node.op == Op::kColumn || node.op == Op::kGather);
      differentiable_.push_back(node.op == Op::kInput || node.op == Op::kGather);
      continue;
    }
    if (node.op < Op::kAdd) node.b = node.a;
    require(within(node.a, length(varies_)) && within(node.b, length(varies_)),
            "a node must follow its arguments");
    varies_.push_back(varies_[node.a] || varies_[node.b]);
    differentiable_.push_back(differentiable_[node.a] || differentiable_[node.b]);
  }
  for (Index output : outputs_) require(within(output, size()), "an output does not exist");
}

TapePlayer::TapePlayer(const Tape& tape)
    : tape_(tape),
      values_(std::min(kStrip, (tape.rows() + kLanes - 1) / kLanes * kLanes), tape.size()),
      slopes_(values_.rows(), tape.size()),
      value_(tape.size()) {
  for (Index node = 0; node < tape.size(); ++node) value_[node] = scratch(node);
}

void TapePlayer::start(const double* inputs, double* gradient) {
  inputs_ = inputs;
  gradient_ = gradient;
  played_ = {};
  for (Index node = 0; node < tape_.size(); ++node) {
    if (tape_.varies_[node]) continue;
    forward(node, 0, 1);
    std::fill_n(scratch(node), values_.rows(), double{*scratch(node)});
  }
  if (gradient) slopes_.setZero();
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
      accumulate(slope(tape_.outputs_[j]), count, [=](Index i) { return given[i]; });
    }
    for (Index node = tape_.size() - 1; node >= 0; --node) {
      if (!tape_.varies_[node] || !tape_.differentiable_[node]) continue;
      backward(node, first, count);
      std::fill_n(slope(node), count, 0.0);
    }
  }
}

// Nodes that do not vary have collected slopes from every strip, and pass them on once.
void TapePlayer::finish() {
  for (Index node = tape_.size() - 1; node >= 0; --node) {
    if (tape_.varies_[node] || !tape_.differentiable_[node]) continue;
    *slope(node) = slopes_.col(node).sum();
    backward(node, 0, 1);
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
  const Node& node = tape_.nodes_[index];
  const double* a = is_leaf(node.op) ? nullptr : value_[node.a];
  const double* b = is_leaf(node.op) ? nullptr : value_[node.b];
  const auto set = [out = scratch(index), count](auto f) { assign(out, count, f); };
  // clang-format off
  switch (node.op) {
    case Op::kConstant: *scratch(index) = tape_.constants_[node.a]; break;
    case Op::kInput:    *scratch(index) = inputs_[node.a]; break;
    case Op::kColumn: {
      const double* column = tape_.columns_[node.a].data.get();
      const Index end = first_row + count;
      value_[index] = column + first_row;
      ReadAhead(column + end, column + std::min(end + count, tape_.rows())).finish();
      break;
    }
    case Op::kGather:
      set([inputs = inputs_, at = tape_.indices_[node.a].data.get() + first_row](Index i) {
        return inputs[at[i]];
      });
      break;
    case Op::kNegative: set([=](Index i) { return -a[i]; }); break;
    case Op::kExp:      fast::exp(a, scratch(index), count); break;
    case Op::kExpm1:    fast::expm1(a, scratch(index), count); break;
    case Op::kExprel:   fast::exprel(a, scratch(index), count); break;
    case Op::kLog:      set([=](Index i) { return std::log(a[i]); }); break;
    case Op::kLog1p:    set([=](Index i) { return std::log1p(a[i]); }); break;
    case Op::kSqrt:     set([=](Index i) { return std::sqrt(a[i]); }); break;
    case Op::kAdd:      set([=](Index i) { return a[i] + b[i]; }); break;
    case Op::kSubtract: set([=](Index i) { return a[i] - b[i]; }); break;
    case Op::kMultiply: set([=](Index i) { return a[i] * b[i]; }); break;
    case Op::kDivide:   set([=](Index i) { return a[i] / b[i]; }); break;
    case Op::kMinimum:  set([=](Index i) { return b[i] < a[i] ? b[i] : a[i]; }); break;
    case Op::kPower:    set([=](Index i) { return std::pow(a[i], b[i]); }); break;
  }
  // clang-format on
}

void TapePlayer::backward(Index index, Index first_row, Index count) {
  const Node& node = tape_.nodes_[index];
  const double* given = slope(index);
  const double* y = value_[index];
  const double* a = is_leaf(node.op) ? nullptr : value_[node.a];
  const double* b = is_leaf(node.op) ? nullptr : value_[node.b];
  // Each case states the partial derivatives of y in a and in b.
  const auto pass = [&](Index target, auto partial) {
    if (!tape_.differentiable_[target]) return;
    accumulate(slope(target), count, [=](Index i) { return given[i] * partial(i); });
  };
  const auto in_a = [&](auto partial) { pass(node.a, partial); };
  const auto in_b = [&](auto partial) { pass(node.b, partial); };
  const auto one = [](Index) { return 1.0; };
  const auto minus_one = [](Index) { return -1.0; };
  // clang-format off
  switch (node.op) {
    case Op::kConstant:
    case Op::kColumn:   break;
    case Op::kInput:    gradient_[node.a] += *given; break;
    case Op::kGather: {
      const std::int32_t* at = tape_.indices_[node.a].data.get() + first_row;
      for (Index i = 0; i < count; ++i) gradient_[at[i]] += given[i];
      break;
    }
    case Op::kNegative: in_a(minus_one); break;
    case Op::kExp:      in_a([=](Index i) { return y[i]; }); break;
    case Op::kExpm1:    in_a([=](Index i) { return y[i] + 1; }); break;
    case Op::kExprel:   in_a([=](Index i) { return fast::exprel_slope(a[i], y[i]); }); break;
    case Op::kLog:      in_a([=](Index i) { return 1 / a[i]; }); break;
    case Op::kLog1p:    in_a([=](Index i) { return 1 / (1 + a[i]); }); break;
    case Op::kSqrt:     in_a([=](Index i) { return 0.5 / y[i]; }); break;
    case Op::kAdd:      in_a(one); in_b(one); break;
    case Op::kSubtract: in_a(one); in_b(minus_one); break;
    case Op::kMultiply: in_a([=](Index i) { return b[i]; });
                        in_b([=](Index i) { return a[i]; }); break;
    case Op::kDivide:   in_a([=](Index i) { return 1 / b[i]; });
                        in_b([=](Index i) { return -y[i] / b[i]; }); break;
    case Op::kMinimum:  in_a([=](Index i) { return b[i] < a[i] ? 0.0 : 1.0; });
                        in_b([=](Index i) { return b[i] < a[i] ? 1.0 : 0.0; }); break;
    case Op::kPower:    in_a([=](Index i) { return b[i] == 0 ? 0 : b[i] * std::pow(a[i], b[i] - 1); });
                        in_b([=](Index i) { return y[i] == 0 ? 0 : y[i] * std::log(a[i]); }); break;
  }
  // clang-format on
}

}  // namespace longcov
