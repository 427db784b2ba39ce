// A subject under any Markov model, in O(rows). The notation is that of markov/filter.hpp.
#pragma once

#include "subject/subject.hpp"

namespace longcov {

class Series final : public Subject {
 public:
  // Starts a series of so many links. Each is a row, unless it is then marked as missed.
  void reset(Index order, Index links, double nugget);
  // Where to write a link's scale, A, and Q's lower triangle. The first Q is the state's
  // covariance.
  double* link(Index i) { return model_.data() + i * stride_; }
  // Writes a step of markov/step.hpp as a link. One with an excess needs order 2.
  void set_step(Index i, double variance, double slack, double excess);
  void mark_missed(Index i);

  Index size() const override { return size_; }
  void whiten(Rows rows) override;
  void colour(Rows rows) override;
  void multiply(Rows rows) override;
  void solve(Rows rows) override;

  // Where a row changes the model of the next few, these two find the effect of one row more or
  // less at the cost of those few. The first returns values' V^-1 values, over the observed rows.
  Matrix prepare_edits(Rows rows);
  // How that changes if the rows `replaced` give way to those of `window`, from row `first` on.
  Matrix change(Range replaced, Series& window, Index first, Rows window_rows) const;

 private:
  enum class Pass { kWhiten, kColour, kInnovate };
  template <class F>
  void with_order(F f) const;
  template <Pass kPass, class D>
  void filter(D d, Rows rows, Index first, double* kept);
  template <class D>
  void smooth(D d, Rows rows, double* kept);
  void whiten_steps(Rows rows);
  Matrix whitened(Rows innovations, Index first) const;
  Index state_size(Index width) const { return order_ * (width + order_); }

  Index order_ = 0, stride_ = 0, size_ = 0;
  double nugget_ = 0;
  std::vector<double> model_;
  std::vector<char> is_row_;
  // A state is the means, then P; or on the way back, r and then N.
  std::vector<double> state_, scratch_;
  // For each row: its covariance with the state before it is observed, then its precision.
  std::vector<double> gains_;
  // For edits: the states after each row, forwards and backwards, and the whitened rows.
  Matrix forwards_, backwards_, white_;
};

}  // namespace longcov
