// A subject under any covariance at all. Subjects of one pattern share it, and its factors.
#pragma once

#include "subject/subject.hpp"

namespace longcov {

class WholeMatrix final : public Subject {
 public:
  // Starts another matrix, and returns where to write its lower triangle, row by row.
  double* reset(Index size);

  Index size() const override { return size_; }
  void whiten(Rows rows) override;
  void colour(Rows rows) override;
  void multiply(Rows rows) override;
  void solve(Rows rows) override;

 private:
  // Each task multiplies the values by one matrix, which is kept while the task stays the same.
  enum class Task { kNone, kWhiten, kColour, kMultiply, kSolve };
  bool is_new(Task task);
  void apply(Rows rows);
  Matrix whole() const;

  Index size_ = 0;
  Task task_ = Task::kNone;
  std::vector<std::uint8_t> observed_;
  Vector entries_, variances_;
  Matrix operator_, given_;
};

}  // namespace longcov
