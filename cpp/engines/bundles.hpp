// Engines that whiten a row at a time, in O(rows), with or without a nugget and random effects.
//
// Each subject's recursion is serial, so four subjects of similar length form a bundle and take a
// lane each. A shorter subject is padded with rows of zero precision. Bundles are streamed in
// blocks that fit the cache. The two recursions are in stream_engine.cpp and filter_engine.cpp.
#pragma once

#include <optional>

#include "engines/engine.hpp"
#include "engines/random_effects.hpp"

namespace longcov {

struct Bundle {
  Range rows;
  Index full_rows;  // Those in which no lane is padding.
  Pack lengths;
  Pack frequencies;
};

// What a bundled engine's tape and inputs hold. The tape has a row for each row and lane.
struct BundledModel {
  std::shared_ptr<const Tape> tape;
  // 0 for a scalar step, whose outputs are the variance, the slack and any excess. Else the order
  // of a filter's state, whose outputs are the scale, A, and the lower triangle of Q.
  Index order;
  std::optional<Index> nugget;  // Its place among the inputs.
  Index effects;
  Index first_random;  // The input at which G's lower triangle starts.
};

struct BundledEngine : Engine {
  std::unique_ptr<Worker> make_worker() const override;
  Range rows_of(Range some) const {
    return {bundles[some.begin].rows.begin, bundles[some.end - 1].rows.end};
  }
  // The packs in a row of `values`: [Z C], then for a filter 1 if the row was observed, else 0.
  Index stride() const { return model.effects + width + (model.order > 0) - intercept.has_value(); }

  BundledModel model;
  std::shared_ptr<Pack[]> values;
  // A scalar step's first column, if it is constant. It is then left out of `values`.
  std::optional<double> intercept;
  std::vector<Bundle> bundles;
  std::vector<Range> runs;  // The bundles of each block.
  Index longest_block = 0;
  bool has_frequencies = false;
  // If it is open: its last so many columns, and where a gradient writes their half slopes by row.
  Index responses = 0;
  Pack* response_slopes = nullptr;
};

class BundledLayout : public Layout {
 public:
  // lengths, members, firsts: (bundles, 4) each lane's number of links, its subject, and its first
  // link. clusters: (bundles). `rows` has each link's row, or ~ some real row for a visit that was
  // missed; it is empty if the links are the rows.
  BundledLayout(BundledModel model, const Indices& lengths, Indices members, Indices firsts,
                const Indices& clusters, Indices rows);

  std::shared_ptr<Engine> fill(const Columns& columns, const double* frequencies,
                               int threads) const override;
  std::shared_ptr<Engine> without(const Indices& some, const Engine&, const Columns& columns,
                                  int threads) const override;
  std::unique_ptr<OpenEngine> open(const Columns& columns) const override;
  std::unique_ptr<Reader> make_reader(const double* given) const override;

 private:
  class BundleReader;
  class OpenBundles;
  Index row_of(Index link) const { return rows_.empty() ? link : rows_[link]; }

  BundledEngine empty_;
  Indices members_, firsts_, rows_;
  Index first_row_ = kMostRows, rows_needed_ = 0;
};

// What the two recursions share. Rows count from the start of the current block.
class BundledWorker : public TapeWorker {
 public:
  explicit BundledWorker(const BundledEngine& engine);

  void start(const double* inputs, double* gradient) override;
  double sums(Range blocks, Matrix& gram) override;
  void gradient(Range blocks, double weight, const Matrix& a) override;

 protected:
  // Fills in the pivots, precisions and innovations of the block's `rows`, which are one bundle's.
  virtual void whiten(const Bundle& bundle, Range rows, bool for_gradient) = 0;
  // Runs whiten() backwards. Fills in the derivatives in the tape's outputs; returns the nugget's.
  virtual Pack differentiate(Range rows, const Pack& weight) = 0;

  const Pack* values_at(Index i) const {
    return engine_.values.get() + (rows_.begin + i) * engine_.stride();
  }
  Pack* response_slopes_at(Index i) const {
    return engine_.response_slopes + (rows_.begin + i) * engine_.responses;
  }
  ReadAhead read_ahead(Index first, Index count) const;

  // Half the derivative in row i's innovations per unit of precision goes to `half_slope_`, and
  // the derivative in its pivot is returned.
  EIGEN_ALWAYS_INLINE Pack differentiate_row(Index i, const Pack& weight) {
    if (engine_.model.effects > 0) {
      random_.half_slope(innovations_[i], weight, square_, half_slope_.data());
    } else {
      multiply(square_, innovations_[i], columns_, half_slope_.data());
    }
    const Pack quadratic = dot(innovations_[i], half_slope_.data(), columns_);
    return precision_[i] * (weight - precision_[i] * quadratic);
  }

  const BundledEngine& engine_;
  const Index columns_;  // Of [Z C].
  double nugget_ = 0;
  Range rows_;                   // Of the current block.
  PackMatrix outputs_, slopes_;  // The tape's outputs, and the derivatives in them.
  PackMatrix innovations_;
  std::vector<Pack> pivot_, precision_, half_slope_;

 private:
  template <class F>
  void for_each_bundle(Index block, bool for_gradient, F f);

  PackMatrix square_;  // The gram, or A.
  RandomEffects random_;
  std::vector<double*> output_rows_, slope_rows_;
  double* gradient_ = nullptr;
  Index whitened_ = -1;  // The last block, at these inputs.
  bool is_admitted_ = true;
};

std::unique_ptr<Engine::Worker> make_stream_worker(const BundledEngine& engine);
std::unique_ptr<Engine::Worker> make_filter_worker(const BundledEngine& engine);

}  // namespace longcov
