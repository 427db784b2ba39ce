// A Markov model at any times, with or without a nugget, an excess and random effects, in O(rows).
//
// Each subject's recursion is serial, so four subjects of similar length form a bundle and take a
// lane each. A shorter subject is padded with rows of zero precision. Bundles are streamed in
// blocks that fit the cache.
#pragma once

#include <optional>

#include "engines/engine.hpp"

namespace longcov {

class StreamEngine : public Engine {
 public:
  // lengths: (bundles, 4) rows of each lane's subject; a bundle is as long as its longest.
  // values: (all bundles' rows, effects + width, 4), the random effects' design and the columns.
  // The tape has a row per row and lane, and the outputs variance, slack and, if any, excess.
  // `nugget` is the input that holds it; G's lower triangle starts at the input `first_random`.
  StreamEngine(Tape tape, Buffer<double> values, Index width, const Indices& lengths,
               std::optional<Index> nugget, Index effects, Index first_random);

 private:
  struct Bundle {
    Range rows;
    Index full_rows;  // Those in which no lane is padding.
    Pack lengths;
  };
  template <bool kNugget, bool kExcess>
  class StreamWorker;
  std::unique_ptr<Worker> make_worker() const override;
  Range rows_of(Range bundles) const {
    return {bundles_[bundles.begin].rows.begin, bundles_[bundles.end - 1].rows.end};
  }

  Buffer<double> values_;
  std::optional<Index> nugget_;
  Index effects_;
  Index first_random_;
  std::vector<Bundle> bundles_;
  std::vector<Range> blocks_;  // Runs of bundles.
  Index longest_block_ = 0;
};

}  // namespace longcov
