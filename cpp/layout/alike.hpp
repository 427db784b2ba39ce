// Which subjects, and which steps from row to row, can share their work, or a bundle's lanes.
//
// Rows are alike if their keys, (rows, width) and row-major, have the same bits. Subject k has the
// rows starts[k] to starts[k + 1], counted from the first start.
#pragma once

#include "support/types.hpp"

namespace longcov {

// Numbers subjects so that alike ones match, in order of first appearance. Returns those firsts.
Indices find_patterns(const double* keys, Index width, const Indices& starts, Index* pattern_of);

// Numbers rows so that those match which are alike, and follow rows that are alike. Returns the
// first row of each number; or nothing, as soon as there are more than `most`.
Indices find_steps(const double* keys, Index width, const Indices& starts, Index most,
                   std::int32_t* step_of);

// Subjects of one cluster and similar length, side by side.
struct Bundling {
  Bundling(const Indices& starts, const Indices& clusters);
  // Writes the row at each of the bundles' rows and lanes. Padding repeats a real one.
  void write_rows(const Indices& starts, Index* out) const;

  Indices members, lengths;  // (bundles, 4)
  Index rows = 0;            // Of all the bundles.
};

}  // namespace longcov
