#include "estimation/edges.hpp"

namespace longcov {

namespace {

// A coordinate with less information than this may be on its way to an edge.
constexpr double kWeak = 0.2;
// Beyond this, a coordinate leaves the matrix so nearly singular that rounding matters this much.
constexpr double kFar = 8, kFarNoise = 1e-3;

struct Move {
  double value;
  bool is_edge;
};

// Where coordinate j is no worse at an edge, or better well inside its range. One that makes no
// difference anywhere is unidentified, and not on an edge: it stays, or comes in from far out.
std::optional<Move> better_place(Evaluator& evaluator, const Optimum& at, Index j,
                                 const Matrix& edges) {
  const double here = at.point[j];
  std::vector<Move> moves;
  for (double edge : {edges(0, j), edges(1, j)}) {
    if (!std::isnan(edge)) moves.push_back({edge, true});
  }
  for (double inside : {0.5, here / 2, -1.5}) moves.push_back({inside, false});
  const Index count = length(moves);
  Matrix points = at.point.replicate(1, count);
  for (Index i = 0; i < count; ++i) points(j, i) = moves[i].value;
  Vector changes(count);
  evaluator.evaluate(points.data(), {0, count}, {changes.data()});
  changes.array() -= at.llf;

  bool is_flat = true;
  for (Index i = 0; i < count; ++i) {
    const bool is_far = std::max(std::abs(here), std::abs(moves[i].value)) > kFar;
    is_flat &= std::abs(changes[i]) < (is_far ? kFarNoise : kSame);
  }
  if (is_flat) {
    const bool is_level = std::abs(changes[count - 1] - changes[count - 3]) < kSame;
    return std::abs(here) > kFar && is_level ? std::optional(moves[count - 3]) : std::nullopt;
  }
  const auto merit = [&](Index i) { return changes[i] + (moves[i].is_edge ? kSame : 0); };
  Index best = 0;
  for (Index i = 1; i < count - 1; ++i) best = merit(i) > merit(best) ? i : best;
  const bool gains = changes[best] > (moves[best].is_edge ? -kSame : kSame);
  return gains ? std::optional(moves[best]) : std::nullopt;
}

}  // namespace

Optimum finish(Evaluator& evaluator, Position from, Flags moving, const Matrix& edges,
               const NewtonOptions& options) {
  for (Index round = 2 * moving.size() + 2, steps = 0;; --round, ++steps) {
    Optimum best = newton(evaluator, from, moving, options);
    best.steps = steps += best.steps;
    std::optional<Move> move;
    Index j = 0;
    for (Index kept = 0; round > 0 && std::isfinite(best.llf) && j < moving.size(); ++j) {
      if (!best.moving[j]) continue;
      const double information = std::abs(best.curvature.diagonal[kept++]);
      const bool is_close =
          (information * (edges.col(j).array() - best.point[j]).square() < 1e-3).any();
      if (!is_close && (std::isnan(edges(0, j)) || !(information < kWeak))) continue;
      if ((move = better_place(evaluator, best, j, edges))) break;
    }
    if (!move) return best;
    best.point[j] = move->value;
    moving = best.moving;
    moving[j] = !move->is_edge;
    from = position_at(evaluator, best.point, false);
  }
}

}  // namespace longcov
