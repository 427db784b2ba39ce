#include "bayes/whitener.hpp"

namespace longcov::bayes {

Whitener::Whitener(const Study& study)
    : study_(study), gaps_before_(study.visits() + 1), white_(study.visits() * study.width) {
  weights_.reset(study.visits(), study.max_order());
}

void Whitener::set_covariance(const double* draw) {
  for (Index v = 0; v < study_.visits(); ++v) {
    const Index order = study_.orders[v];
    const double* phi = draw + study_.phi_starts[v];
    double* row = weights_.row(v);
    row[v] = 1 / std::sqrt(draw[study_.variance_start() + v]);
    for (Index i = 0; i < order; ++i) row[v - order + i] = -phi[i] * row[v];
  }
}

void Whitener::set_pattern(const Pattern& pattern) {
  pattern_ = &pattern;
  const Indices& gaps = pattern.gaps;
  const Index count = length(gaps);
  gap_precision_.reset(count, std::min(count, weights_.reach()));
  if (count == 0) return;
  for (Index v = 0; v < pattern.length; ++v) {
    const Index before = gaps_before_[v];
    gaps_before_[v + 1] = before + (before < count && gaps[before] == v);
    const Range nearby = gaps_near(v);
    const double* row = weights_.row(v);
    for (Index a = nearby.begin; a < nearby.end; ++a) {
      double* sums = gap_precision_.row(a);
      for (Index b = nearby.begin; b <= a; ++b) sums[b] += row[gaps[a]] * row[gaps[b]];
    }
  }
  gap_precision_.factor();
}

void Whitener::fill(double* values, Index width, const double* noise) {
  const Indices& gaps = pattern_->gaps;
  if (gaps.empty()) return;
  const double* white = whiten(values, width);
  filling_.assign(length(gaps) * width, 0.0);
  for (Index v = gaps.front(); v < pattern_->length; ++v) {
    const Range nearby = gaps_near(v);
    for (Index a = nearby.begin; a < nearby.end; ++a) {
      add_multiple(&filling_[a * width], -weights_.row(v)[gaps[a]], white + v * width, width);
    }
  }
  for (Index c = 0; c < width; ++c) gap_precision_.solve(&filling_[c], width, noise);
  for (Index a = 0; a < length(gaps); ++a) {
    std::copy_n(&filling_[a * width], width, values + gaps[a] * width);
  }
}

const double* Whitener::whiten(const double* values, Index width) {
  for (Index v = 0; v < pattern_->length; ++v) {
    const double* row = weights_.row(v);
    const Index first = v - study_.orders[v];
    Index c = 0;
    for (; c + kLanes <= width; c += kLanes) {
      Pack sum = Pack::Zero();
      for (Index u = first; u <= v; ++u) sum += row[u] * load(values + u * width + c);
      std::copy_n(sum.data(), kLanes, &white_[v * width + c]);
    }
    for (; c < width; ++c) {
      double sum = 0;
      for (Index u = first; u <= v; ++u) sum += row[u] * values[u * width + c];
      white_[v * width + c] = sum;
    }
  }
  return white_.data();
}

void density_terms(const Study& study, const double* draw, Whitener& whitener, double* squares,
                   double* logdets) {
  Numbers residuals(study.visits()), leading_logdets(study.visits() + 1);
  for (Index v = 0; v < study.visits(); ++v) {
    leading_logdets[v + 1] = leading_logdets[v] + std::log(draw[study.variance_start() + v]);
  }
  whitener.set_covariance(draw);
  for (const Pattern& pattern : study.patterns) {
    whitener.set_pattern(pattern);
    *logdets++ = leading_logdets[pattern.length] + whitener.gap_logdet();
    for (Index k = pattern.blocks.begin; k < pattern.blocks.end; ++k) {
      study.residuals(k, pattern.length, draw, residuals.data());
      whitener.fill(residuals.data(), 1);
      const double* white = whitener.whiten(residuals.data(), 1);
      squares[k] = inner_product(white, white, pattern.length);
    }
  }
}

}  // namespace longcov::bayes
