// The data as the sampler sees them, and the layout of a draw.
//
// Subjects who attended the same visits form a pattern. The likelihood sees only their
// cross-products, so the caller may rotate them into fewer blocks and leave out those that are
// zero.
#pragma once

#include "bayes/band.hpp"

namespace longcov::bayes {

struct Pattern {
  Index length = 0;  // One more than the last visit attended. Later ones need no drawing.
  Indices gaps;      // The visits missed before that.
  Range blocks;
  Index subjects = 0;  // At least as many as the blocks.
};

// A draw holds the mean's coefficients, then each visit's coefficients on its predecessors, then
// the innovation variances.
struct Study {
  Index width = 0;                // The columns of [X y].
  Indices orders;                 // Each visit's number of predecessors.
  Indices phi_starts;             // Where each visit's coefficients start in a draw, and the end.
  std::vector<Pattern> patterns;  // From the longest to the shortest.
  Buffer<double> values;          // (blocks, visits, width), zero at visits not attended.
  std::vector<bool> has_design;   // Whether each block's X is not all zero.

  Index visits() const { return length(orders); }
  Index rank() const { return width - 1; }
  Index variance_start() const { return phi_starts.back(); }
  Index parameters() const { return variance_start() + visits(); }
  Index blocks() const { return values.size / (visits() * width); }
  Index max_order() const { return *std::max_element(orders.begin(), orders.end()); }
  const double* block(Index k) const { return values.data.get() + k * visits() * width; }

  // Writes y - X beta for the first `count` visits of block k.
  void residuals(Index k, Index count, const double* beta, double* out) const {
    const double* row = block(k);
    const Index columns = has_design[k] ? rank() : 0;
    for (Index v = 0; v < count; ++v, row += width) {
      out[v] = row[rank()] - inner_product(row, beta, columns);
    }
  }
};

}  // namespace longcov::bayes
