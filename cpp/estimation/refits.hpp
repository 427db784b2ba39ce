// Many fits of one model, to other responses or other units, as one batch on threads.
#pragma once

#include "engines/cluster_engine.hpp"
#include "estimation/edges.hpp"

namespace longcov {

// Arrays are row-major, and those marked [each] have an entry for each refit.
struct Refits {
  Objective objective;  // Its engines are replaced for each refit.
  std::vector<std::shared_ptr<const Layout>> layouts;
  ClusterEffects clusters;
  Index count;
  const double* responses;    // [each] (rows) residuals e in place of the columns' own, or null.
  const double* frequencies;  // [each] (units) of the clusters if they have effects, else subjects.
  Index units;
  // [each] the units to leave out, in place of frequencies; or empty.
  std::vector<Indices> left_out;
  const double* rows;    // [each] the number of rows, counted with their frequencies.
  const double* scales;  // [each] the factor on the variances to start with.
  // As columns. The first is always searched from, with `root` as a guess of the curvature. So
  // are the best `extra_searches` of the others.
  Matrix starts, root;
  Index extra_searches;
  // Where a refit that ends on an edge searches again, for a higher maximum; and the edges.
  Matrix further, edges;
  bool profiled;
  std::optional<Index> log_scale;
};

// [each], with k coordinates.
struct RefitResults {
  // (5): the log-likelihood, the scale, the steps, the evaluations, and 1 at a maximum with no
  // flat direction.
  double* figures;
  double *point, *gradient, *resting;  // (k); the last is 1 on an edge.
  // (k, k), with root root' the inverse information. An edge leaves a row and a last column of 0.
  double* root;
  double *mean, *covariance;  // (rank) and (rank, rank).
  // (k, rank, rank), or null: the covariance's derivative along each column of the root.
  double* derivatives;
};

void refit(const Refits& refits, const Columns& columns, int threads, const RefitResults& results);

}  // namespace longcov
