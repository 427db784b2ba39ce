#include "factor/factor.hpp"

#include <utility>

#include "subject/series.hpp"
#include "support/log_sum.hpp"
#include "support/parallel.hpp"

namespace longcov {

namespace {

// Starting a thread takes about as long as working on this many values.
constexpr Index kValuesPerThread = 30'000;

int threads_for(Index values, int threads) {
  return static_cast<int>(std::clamp<Index>(values / kValuesPerThread, 1, std::max(threads, 1)));
}

// Writes the last of the rows' values, as many as the caller gave.
void scatter(Rows rows, Range at, const Values& values, Results out) {
  const Index w = values.given.cols();
  const auto put = [&](const double* from, Index stride, double* to, Index columns) {
    if (!values.places && stride == columns) {
      return void(std::copy_n(from, rows.count * columns, to + at.begin * columns));
    }
    for (Index j = 0; j < columns; ++j) {
      for (Index i = 0; i < rows.count; ++i) {
        to[values.place(at.begin + i) * columns + j] = from[i * stride + j];
      }
    }
  };
  put(rows.values + rows.width - w, rows.width, out.values, w);
  if (out.variances) put(rows.variances, 1, out.variances, 1);
}

Series& as_series(Subject& subject) {
  auto* series = dynamic_cast<Series*>(&subject);
  require(series, "edits need a Markov model");
  return *series;
}

}  // namespace

void Arrangement::check() const {
  require_starts(starts);
  require(program && starts[0] == 0, "an arrangement needs a program, and rows from 0");
  for (const Effects* each : {&random, &cluster}) {
    require(each->design.rows() == rows() && within(each->design.cols(), 1 << 10) &&
                within(each->first_input, program->outputs() - triangle(each->design.cols()) + 1),
            "the effects do not match the rows and the inputs");
  }
  require(weights.rows() == rows() && weights.cols() <= 1, "each row needs one weight, or none");
  require(length(cluster_of) == subjects() || !cluster.design.cols(), "a subject needs a cluster");
  require_within(cluster_of, subjects(), "a cluster does not exist");
  for (const auto& layout : layouts) {
    require(layout->subjects.end <= subjects() && layout->inputs <= program->outputs(),
            "a layout does not match the rows and the inputs");
  }
}

// One thread's memory.
struct Factor::Desk {
  Level random, cluster;
  // Eigen takes entries singly up to an aligned address, and a compiler may fuse those products
  // otherwise. The last bit would then depend on where the memory lies.
  std::vector<double, Eigen::aligned_allocator<double>> values, variances, design;
  std::vector<std::uint8_t> observed;
  Index layout = -1;
  std::unique_ptr<Layout::Reader> reader;
};

Factor::Factor(const Arrangement& arrangement, const double* stored, int threads)
    : all_(arrangement), inputs_(arrangement.program->outputs()), threads_(threads) {
  ProgramRun run(*all_.program);
  std::copy_n(stored, all_.program->inputs(), run.inputs());
  run.forward(inputs_.data());
}

Factor::Desk Factor::make_desk() const {
  const auto level = [&](const Arrangement::Effects& effects) {
    return Level(inputs_.data() + effects.first_input, effects.design.cols());
  };
  return {level(all_.random), level(all_.cluster), {}, {}, {}, {}, -1, {}};
}

// Calls f(desk, subject, its number, how many effects its matrix lacks).
template <class F>
void Factor::for_each_subject(Index width, int threads, F f) const {
  std::vector<std::pair<Index, Index>> tasks;
  for (Index j = 0; j < length(all_.layouts); ++j) {
    for (Index part = 0; part < all_.layouts[j]->parts; ++part) tasks.emplace_back(j, part);
  }
  parallel_for(length(tasks), threads_for(all_.rows() * (width + 2), threads), [&] {
    return [&, desk = make_desk()](Index task) mutable {
      const auto [number, part] = tasks[task];
      const Layout& layout = *all_.layouts[number];
      if (std::exchange(desk.layout, number) != number) {
        desk.reader = layout.make_reader(inputs_.data());
      }
      desk.reader->read(part, [&](Subject& subject, Index k) {
        require(subject.size() == rows_of(k).size(), "a layout does not match the rows");
        f(desk, subject, k, layout.lacks_effects ? desk.random.size() : 0);
      });
    };
  });
}

// Calls f(desk, the cluster's subjects).
template <class F>
void Factor::for_each_cluster(Index width, F f) const {
  std::vector<Indices> members;
  for (Index k = 0; k < all_.subjects(); ++k) {
    members.resize(std::max(length(members), all_.cluster_of[k] + 1));
    members[all_.cluster_of[k]].push_back(k);
  }
  parallel_for(length(members), threads_for(all_.rows() * width, threads_),
               [&] { return [&, desk = make_desk()](Index c) mutable { f(desk, members[c]); }; });
}

// Returns some rows of [Z U values], with so many columns of Z and of U.
Rows Factor::gather(Desk& desk, const Values& values, Range rows, Index effects,
                    Index shared) const {
  const Index given = values.given.cols(), width = effects + shared + given;
  desk.values.resize(rows.size() * width);
  desk.variances.resize(rows.size());
  desk.observed.resize(rows.size());
  // Column by column, since rows are too short for a loop of their own to pay.
  double* out = desk.values.data();
  const auto take = [&](const Strided& from, Index columns, const std::int64_t* places) {
    const Index step = from.innerStride();
    for (Index j = 0; j < columns; ++j, ++out) {
      const double* column = from.data() + j * from.outerStride();
      for (Index i = rows.begin, at = 0; i < rows.end; ++i, at += width) {
        out[at] = column[(places ? places[i] : i) * step];
      }
    }
  };
  take(all_.random.design, effects, nullptr);
  take(all_.cluster.design, shared, nullptr);
  take(values.given, given, values.places);
  for (Index i = 0; values.observed && i < rows.size(); ++i) {
    desk.observed[i] = values.observed[values.place(rows.begin + i)] != 0;
  }
  return {desk.values.data(), width, rows.size(), desk.variances.data(),
          values.observed ? desk.observed.data() : nullptr};
}

// Multiplies each row by its root weight, or by -1 divides; and its variance by the square.
Rows Factor::weighted(Rows rows, Range at, int observed, int unobserved) const {
  for (Index i = 0; all_.weights.cols() && i < rows.count; ++i) {
    const double weight = all_.weights(at.begin + i, 0);
    const double factor = (rows.is_observed(i) ? observed : unobserved) > 0 ? weight : 1 / weight;
    rows.matrix().col(i) *= std::sqrt(factor);
    rows.variances[i] *= factor;
  }
  return rows;
}

// Calls of_subject(desk, subject, its rows, where they are, the effects that it lacks), and then
// of_cluster(desk, its subjects, a function from each to its rows of [U values]).
template <class OfSubject, class OfCluster>
void Factor::by_levels(const Values& values, Results out, OfSubject of_subject,
                       OfCluster of_cluster) const {
  const Desk first = make_desk();
  if (!first.random.is_semidefinite() || !first.cluster.is_semidefinite()) {
    std::fill_n(out.values, values.given.size(), kNaN);
    return void(std::fill_n(out.variances, all_.rows(), kNaN));
  }
  const Index shared = first.cluster.size(), width = shared + values.given.cols();
  const Index waiting = shared ? all_.rows() : 0;
  Matrix held(width, waiting);
  Vector variances(waiting);
  std::vector<std::uint8_t> observed(waiting);
  const auto held_rows = [&](Index k) {
    const Index row = all_.starts[k];
    return Rows{&held(0, row), width, rows_of(k).size(), &variances[row], &observed[row]};
  };
  for_each_subject(width, threads_, [&](Desk& desk, Subject& subject, Index k, Index effects) {
    const Rows rows = weighted(gather(desk, values, rows_of(k), effects, shared), rows_of(k), 1, 1);
    of_subject(desk, subject, rows, rows_of(k), effects);
    if (!shared) return scatter(rows, rows_of(k), values, out);
    held_rows(k).matrix() = rows.matrix().bottomRows(width);
    std::copy_n(rows.variances, rows.count, held_rows(k).variances);
    for (Index i = 0; i < rows.count; ++i) observed[all_.starts[k] + i] = rows.is_observed(i);
  });
  if (!shared) return;
  for_each_cluster(width, [&](Desk& desk, const Indices& subjects) {
    desk.cluster.forget(width);
    of_cluster(desk, subjects, held_rows);
    for (Index k : subjects) scatter(held_rows(k), rows_of(k), values, out);
  });
}

void Factor::whiten(const Values& values, bool as_last, Results out) const {
  const auto of_subject = [&](Desk& desk, Subject& subject, Rows rows, Range at, Index effects) {
    subject.whiten(rows);
    if (effects) {
      desk.random.forget(rows.width);
      desk.random.whiten(rows);
    }
    weighted({rows.values, 0, rows.count, rows.variances}, at, -1);  // The variances alone.
  };
  by_levels(values, out, of_subject, [&](Desk& desk, const Indices& subjects, auto rows) {
    const auto add = [](Level& level, Rows own, double sign) {
      level.add(own.values, own.width, own, sign);
    };
    if (!as_last) {
      for (Index k : subjects) desk.cluster.whiten(rows(k));
      return;
    }
    for (Index k : subjects) add(desk.cluster, rows(k), 1);
    for (Index k : subjects) {
      Level others = desk.cluster;
      add(others, rows(k), -1);
      others.predict();
      others.whiten(rows(k));
    }
  });
}

void Factor::solve(const Values& values, Results out) const {
  const auto of_subject = [&](Desk& desk, Subject& subject, Rows rows, Range at, Index effects) {
    if (effects) desk.design = desk.values;
    subject.solve(rows);
    if (effects) {
      desk.random.forget(rows.width);
      desk.random.add(desk.design.data(), rows.width, rows);
      desk.random.predict();
      desk.random.solve(rows);
    }
    weighted(rows, at, 1, -1);  // An observed row's results are in the units of the inverse.
  };
  by_levels(values, out, of_subject, [&](Desk& desk, const Indices& subjects, auto rows) {
    for (Index k : subjects) {
      const Matrix design =
          all_.cluster.design.middleRows(all_.starts[k], rows(k).count).transpose();
      desk.cluster.add(design.data(), design.rows(), rows(k));
    }
    desk.cluster.predict();
    for (Index k : subjects) desk.cluster.solve(rows(k));
  });
}

void Factor::colour(const Values& values, Results out) const {
  const Desk first = make_desk();
  require(!first.random.size() && !first.cluster.size(), "colour takes no random effects");
  const Index width = values.given.cols();
  for_each_subject(width, threads_, [&](Desk& desk, Subject& subject, Index k, Index) {
    const Rows rows = gather(desk, values, rows_of(k), 0, 0);
    subject.colour(rows);
    scatter(weighted(rows, rows_of(k), -1), rows_of(k), values, out);
  });
}

void Factor::multiply(const Values& values, double* out) const {
  const Index width = values.given.cols();
  // Adds Z G Z' values over the rows of some subjects.
  const auto add_effects = [&](const Strided& z, const Level& level, const Indices& subjects) {
    const auto for_each_row = [&](auto f) {
      for (Index k : subjects) {
        for (Index i = all_.starts[k]; i < all_.starts[k + 1]; ++i) f(i, values.place(i));
      }
    };
    Matrix sums = Matrix::Zero(width, level.size());
    for_each_row([&](Index i, Index place) {
      sums += values.given.row(place).transpose().lazyProduct(z.row(i));
    });
    const Matrix effects = sums.lazyProduct(level.covariance());
    for_each_row([&](Index i, Index place) {
      MatrixView(out + place * width, width, 1) += effects.lazyProduct(z.row(i).transpose());
    });
  };
  for_each_subject(width, threads_, [&](Desk& desk, Subject& subject, Index k, Index effects) {
    const Rows rows = gather(desk, values, rows_of(k), 0, 0);
    subject.multiply(weighted(rows, rows_of(k), -1));
    scatter(weighted(rows, rows_of(k), -1), rows_of(k), values, {out, nullptr});
    if (effects) add_effects(all_.random.design, desk.random, {k});
  });
  if (!make_desk().cluster.size()) return;
  for_each_cluster(width, [&](Desk& desk, const Indices& subjects) {
    add_effects(all_.cluster.design, desk.cluster, subjects);
  });
}

void Factor::changes(const Values& values, const std::vector<Edit>& edits, const Factor& windows,
                     const Values& window_values, double* out) const {
  Desk spare = windows.make_desk();
  const Index width = values.given.cols(), shared = make_desk().cluster.size();
  require(windows.all_.subjects() == length(edits) && window_values.given.cols() == width &&
              spare.cluster.size() == shared && spare.random.size() == make_desk().random.size(),
          "each edit needs a window like its series");
  std::vector<Indices> edits_of(all_.subjects());
  for (Index j = 0; j < length(edits); ++j) {
    require(within(edits[j].subject, all_.subjects()), "a subject does not exist");
    edits_of[edits[j].subject].push_back(j);
  }
  std::vector<Series> series(edits.size());
  windows.for_each_subject(width, threads_, [&](Desk&, Subject& subject, Index j, Index) {
    series[j] = as_series(subject);
  });

  // First without the clusters' effects. One thread sums each cluster's subjects in one order.
  const Matrix zero = Matrix::Zero(shared + width, shared + width);
  std::vector<Matrix> totals(shared ? all_.subjects() : 0), found(edits.size(), zero);
  for_each_subject(width, 1, [&](Desk& desk, Subject& subject, Index k, Index effects) {
    if (!shared && edits_of[k].empty()) return;
    Series& own = as_series(subject);
    const auto absorbed = [&](const Matrix& gram) {
      return effects ? desk.random.absorb(gram) : gram;
    };
    const Matrix gram = own.prepare_edits(
        weighted(gather(desk, values, rows_of(k), effects, shared), rows_of(k), 1, 1));
    const Matrix before = absorbed(gram);
    if (shared) {
      Matrix& total = totals[all_.cluster_of[k]];
      total = total.size() ? Matrix(total + before) : before;
    }
    for (Index j : edits_of[k]) {
      const Range at = windows.rows_of(j);
      const Rows rows =
          windows.weighted(windows.gather(spare, window_values, at, effects, shared), at, 1, 1);
      require(series[j].size() == rows.count, "a window has no layout");
      const Matrix change = own.change(edits[j].replaced, series[j], edits[j].first, rows);
      found[j] = effects ? Matrix(absorbed(gram + change) - before) : change;
    }
  });
  for (Index j = 0; j < length(edits); ++j) {
    if (shared) {
      const Matrix& total = totals[all_.cluster_of[edits[j].subject]];
      require(total.size() > 0, "a subject has no layout");
      found[j] = spare.cluster.absorb(total + found[j]) - spare.cluster.absorb(total);
    }
    MatrixView(out + j * width * width, width, width) = found[j];
  }
}

}  // namespace longcov
