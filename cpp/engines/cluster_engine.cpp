#include "engines/cluster_engine.hpp"

#include "support/factor.hpp"

namespace longcov {

namespace {

// Its blocks are the clusters.
struct ClusterEngine : Engine {
  struct Share {
    Index part;
    Range blocks;
  };
  std::unique_ptr<Worker> make_worker() const override;

  Engines parts;
  ClusterEffects model;
  std::vector<std::vector<Share>> shares;
  Vector frequencies;
};

class ClusterWorker : public Engine::Worker {
 public:
  explicit ClusterWorker(const ClusterEngine& engine)
      : engine_(engine), u_(engine.model.effects), w_(engine.width), root_(u_, u_) {
    for (const auto& part : engine.parts) workers_.push_back(part->make_worker());
  }

  void start(const double* inputs, double* gradient) override {
    for (auto& worker : workers_) worker->start(inputs, gradient);
    is_admitted_ = semidefinite_root(inputs + engine_.model.first_input, root_);
    gradient_ = gradient;
  }

  double sums(Range clusters, Matrix& gram) override {
    double logdet = is_admitted_ ? 0 : kNaN;
    for (Index c = clusters.begin; c < clusters.end; ++c) {
      const double times = engine_.frequencies[c];
      if (times == 0) continue;
      logdet += times * absorb(c, false);
      gram += times * (sums_.bottomRightCorner(w_, w_) - sums_.bottomLeftCorner(w_, u_) * effects_);
    }
    return logdet;
  }

  void gradient(Range clusters, double weight, const Matrix& a) override {
    for (Index c = clusters.begin; c < clusters.end; ++c) {
      const double times = engine_.frequencies[c];
      if (times == 0) continue;
      absorb(c, has_memos);
      // The gram is [-effects' I] C [-effects' I]', and is least at those effects.
      const Matrix mixed = -effects_ * a;
      a_.resize(u_ + w_, u_ + w_);
      a_ << weight * uncertainty_ - mixed * effects_.transpose(), mixed, mixed.transpose(), a;
      a_ *= times;
      for (const auto& share : engine_.shares[c]) {
        workers_[share.part]->gradient(share.blocks, times * weight, a_);
      }
      const auto uu = sums_.topLeftCorner(u_, u_);
      const Matrix left = sums_.topRightCorner(u_, w_) - uu * effects_;
      const Matrix in_h = weight * (uu - uu * uncertainty_ * uu) - left * a * left.transpose();
      for_each_cell(u_, [&](Index cell, Index i, Index j) {
        gradient_[engine_.model.first_input + cell] += times * (i == j ? 1 : 2) * in_h(i, j);
      });
    }
  }

  void finish() override {
    for (auto& worker : workers_) worker->finish();
  }

 private:
  // Finds a cluster's C, W and predicted effects W C_ub, and returns its logdet unless it `recalls`
  // C.
  double absorb(Index cluster, bool recalls) {
    double logdet = 0;
    sums_.setZero(u_ + w_, u_ + w_);
    double* memo = memos ? memos + cluster * sums_.size() : nullptr;
    if (recalls) {
      std::copy_n(memo, sums_.size(), sums_.data());
    } else {
      for (const auto& share : engine_.shares[cluster]) {
        logdet += workers_[share.part]->sums(share.blocks, sums_);
      }
      if (memo) std::copy_n(sums_.data(), sums_.size(), memo);
    }
    for_each_cell(u_ + w_, [&](Index, Index i, Index j) { sums_(j, i) = sums_(i, j); });
    logdet += effects_uncertainty(root_, sums_.topLeftCorner(u_, u_), uncertainty_);
    effects_.noalias() = uncertainty_ * sums_.topRightCorner(u_, w_);
    return logdet;
  }

  const ClusterEngine& engine_;
  const Index u_, w_;
  std::vector<std::unique_ptr<Engine::Worker>> workers_;
  Matrix root_, sums_, uncertainty_, effects_, a_;
  double* gradient_ = nullptr;
  bool is_admitted_ = true;
};

std::unique_ptr<Engine::Worker> ClusterEngine::make_worker() const {
  return std::make_unique<ClusterWorker>(*this);
}

}  // namespace

std::shared_ptr<Engine> cluster_engine(Engines parts, ClusterEffects model,
                                       const double* frequencies) {
  require(!parts.empty() && within(model.effects - 1, parts[0]->width - 1) &&
              within(model.first_input, kMostRows) && within(model.clusters - 1, 1 << 28),
          "the clusters' effects do not match the engines");
  auto engine = std::make_shared<ClusterEngine>();
  engine->width = parts[0]->width - model.effects;
  engine->inputs = model.first_input + triangle(model.effects);
  engine->shares.resize(model.clusters);
  engine->blocks.assign(model.clusters, {2000, 0, 0});
  engine->memo = parts[0]->width * parts[0]->width;
  for (Index j = 0; j < length(parts); ++j) {
    require(parts[j]->width == parts[0]->width, "the engines need the same columns");
    engine->inputs = std::max(engine->inputs, parts[j]->inputs);
    for (Index b = 0; b < length(parts[j]->blocks); ++b) {
      const auto [cost, cluster, rows] = parts[j]->blocks[b];
      require(within(cluster, model.clusters), "a cluster does not exist");
      auto& shares = engine->shares[cluster];
      if (shares.empty() || shares.back().part != j || shares.back().blocks.end != b) {
        shares.push_back({j, {b, b}});
      }
      ++shares.back().blocks.end;
      engine->blocks[cluster].cost += cost;
      engine->blocks[cluster].rows += rows;
    }
  }
  engine->frequencies.setOnes(model.clusters);
  if (frequencies) std::copy_n(frequencies, model.clusters, engine->frequencies.data());
  engine->parts = std::move(parts);
  engine->model = model;
  return engine;
}

}  // namespace longcov
