// The covariance V of all the rows at some parameters, for results by row.
//
// Layouts give each subject's matrix, from the tapes that the likelihood reads. The weights, the
// subjects' effects and the clusters' effects are applied here, and nowhere else. Nothing is kept
// by row: to work a factor out as it is needed costs no more than to read it back.
#pragma once

#include "engines/engine.hpp"
#include "factor/level.hpp"
#include "formula/program.hpp"

namespace longcov {

// All that a factor needs but the parameters.
struct Arrangement {
  // The design of one level's effects, and the input at which their lower triangle starts.
  struct Effects {
    Strided design;
    Index first_input;
  };

  std::shared_ptr<const Program> program;
  std::vector<std::shared_ptr<const Layout>> layouts;
  Indices starts;  // Subject k has the rows starts[k] to starts[k + 1].
  Effects random, cluster;
  Indices cluster_of;  // Each subject's, if clusters have effects.
  Strided weights;     // One column, or none if all are 1.

  void check() const;
  Index rows() const { return starts.back(); }
  Index subjects() const { return length(starts) - 1; }
};

// The caller's values, with a row for each of the arrangement's, perhaps in another order.
struct Values {
  Strided given;
  const std::int64_t* places = nullptr;    // Where each row is among them; null if in order.
  const std::uint8_t* observed = nullptr;  // In the caller's order; null if all are.

  Index place(Index row) const { return places ? places[row] : row; }
};

// In the caller's order: row-major values, and a variance for each row.
struct Results {
  double *values, *variances;
};

// Some rows of a subject, and the window of another arrangement that takes their place.
struct Edit {
  Index subject;
  Range replaced;
  Index first;  // The window's rows before this one only say what its next ones follow.
};

// The tasks are those of subject/subject.hpp. Within a cluster, C takes subjects in their order.
class Factor {
 public:
  Factor(const Arrangement& arrangement, const double* stored, int threads);

  // If `as_last`, each subject is taken to follow all the others of its cluster.
  void whiten(const Values& values, bool as_last, Results out) const;
  void solve(const Values& values, Results out) const;
  void multiply(const Values& values, double* out) const;
  // Random effects are drawn apart from the rows, so this needs their covariances to be 0.
  void colour(const Values& values, Results out) const;

  // What each edit alone adds to values' V^-1 values: (edits, width, width). Edit j brings subject
  // j of `windows`. Both need a Markov model.
  void changes(const Values& values, const std::vector<Edit>& edits, const Factor& windows,
               const Values& window_values, double* out) const;

 private:
  struct Desk;
  Desk make_desk() const;
  template <class F>
  void for_each_subject(Index width, int threads, F f) const;
  template <class F>
  void for_each_cluster(Index width, F f) const;
  template <class OfSubject, class OfCluster>
  void by_levels(const Values& values, Results out, OfSubject of_subject,
                 OfCluster of_cluster) const;

  Range rows_of(Index subject) const { return {all_.starts[subject], all_.starts[subject + 1]}; }
  Rows gather(Desk& desk, const Values& values, Range rows, Index effects, Index shared) const;
  Rows weighted(Rows rows, Range at, int observed, int unobserved = 0) const;

  const Arrangement& all_;
  Vector inputs_;
  int threads_;
};

}  // namespace longcov
