#include "layout/alike.hpp"

#include <algorithm>
#include <numeric>

#include "support/numbering.hpp"

namespace longcov {

namespace {

std::string_view bytes_of(const double* keys, Index width, Range rows) {
  return {reinterpret_cast<const char*>(keys + rows.begin * width),
          rows.size() * width * sizeof(double)};
}

}  // namespace

Indices find_patterns(const double* keys, Index width, const Indices& starts, Index* pattern_of) {
  Numbering patterns;
  Indices firsts;
  for (Index k = 0; k + 1 < length(starts); ++k) {
    const Range rows{starts[k] - starts[0], starts[k + 1] - starts[0]};
    pattern_of[k] = patterns.number(bytes_of(keys, width, rows));
    if (pattern_of[k] == length(firsts)) firsts.push_back(k);
  }
  return firsts;
}

Indices find_steps(const double* keys, Index width, const Indices& starts, Index most,
                   std::int32_t* step_of) {
  Numbering steps;
  // The step that last came after each. Most rows then need no look-up.
  Indices next, firsts;
  Index last = -1;
  for (Index k = 0; k + 1 < length(starts); ++k) {
    const Index first = starts[k] - starts[0];
    for (Index i = first; i < starts[k + 1] - starts[0]; ++i) {
      const std::string_view bytes = bytes_of(keys, width, {std::max(i - 1, first), i + 1});
      Index step = last < 0 ? -1 : next[last];
      if (step < 0 || steps.distinct()[step] != bytes) {
        step = steps.number(bytes);
        if (step == length(next)) {
          if (step >= std::min<Index>(most, INT32_MAX)) return {};
          next.push_back(-1);
          firsts.push_back(i);
        }
        if (last >= 0) next[last] = step;
      }
      step_of[i] = static_cast<std::int32_t>(last = step);
    }
  }
  return firsts;
}

Bundling::Bundling(const Indices& starts, const Indices& clusters) {
  const auto size = [&](Index k) { return starts[k + 1] - starts[k]; };
  const auto precedes = [&](Index a, Index b) {
    return clusters[a] != clusters[b] ? clusters[a] < clusters[b] : size(a) > size(b);
  };
  Indices order(clusters.size());
  std::iota(order.begin(), order.end(), 0);
  if (!std::is_sorted(order.begin(), order.end(), precedes)) {
    std::stable_sort(order.begin(), order.end(), precedes);
  }
  for (Index j = 0; j < length(order); ++j) {
    if (length(members) % kLanes == 0) rows += size(order[j]);
    members.push_back(order[j]);
    lengths.push_back(size(order[j]));
    if (j + 1 < length(order) && clusters[order[j + 1]] == clusters[order[j]]) continue;
    const Index padded = (length(members) + kLanes - 1) / kLanes * kLanes;
    members.resize(padded, order[j]);
    lengths.resize(padded, 0);
  }
}

void Bundling::write_rows(const Indices& starts, Index* out) const {
  for (Index first = 0; first < length(members); first += kLanes) {
    for (Index lane = 0; lane < kLanes; ++lane) {
      const Index start = starts[members[first + lane]] - starts[0];
      const Index last = std::max<Index>(lengths[first + lane] - 1, 0);
      for (Index i = 0; i < lengths[first]; ++i) out[kLanes * i + lane] = start + std::min(i, last);
    }
    out += kLanes * lengths[first];
  }
}

}  // namespace longcov
