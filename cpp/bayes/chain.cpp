#include "bayes/chain.hpp"

namespace longcov::bayes {
namespace {

// Adds the lower triangle of A'A to `gram`, (width, width), for A of (rows, width).
void add_gram(const double* a, Index rows, Index width, double* gram) {
  for (Index i = 0; i < width; ++i, gram += width) {
    Index j = 0;
    for (; j <= i && j + kLanes <= width; j += kLanes) {
      Pack sum = load(gram + j);
      for (Index r = 0; r < rows; ++r) sum += a[r * width + i] * load(a + r * width + j);
      std::copy_n(sum.data(), kLanes, gram + j);
    }
    for (; j <= i; ++j) {
      double sum = gram[j];
      for (Index r = 0; r < rows; ++r) sum += a[r * width + i] * a[r * width + j];
      gram[j] = sum;
    }
  }
}

}  // namespace

Chain::Chain(const Study& study, const Priors& priors, const double* start, std::uint64_t seed)
    : study_(study),
      priors_(priors),
      random_(seed),
      whitener_(study),
      draw_(start, start + study.parameters()),
      block_(study.visits() * study.width),
      residuals_(study.visits()),
      noise_(std::max(study.visits(), study.rank())) {}

const Numbers& Chain::sweep() {
  whitener_.set_covariance(draw_.data());
  draw_mean();
  draw_covariance();
  return draw_;
}

void Chain::draw_mean() {
  const Index width = study_.width, rank = study_.rank();
  gram_.assign(width * width, 0.0);
  for (const Pattern& pattern : study_.patterns) {
    whitener_.set_pattern(pattern);
    for (Index k = pattern.blocks.begin; k < pattern.blocks.end; ++k) {
      if (!study_.has_design[k]) continue;
      std::copy_n(study_.block(k), pattern.length * width, block_.data());
      whitener_.fill(block_.data(), width);
      add_gram(whitener_.whiten(block_.data(), width), pattern.length, width, gram_.data());
    }
  }
  precision_.reset(rank, rank);
  for (Index i = 0; i < rank; ++i) {
    std::copy_n(&gram_[i * width], i + 1, precision_.row(i));
    draw_[i] = gram_[rank * width + i];
  }
  draw_coefficients(0, rank);
}

// From the last visit back, so that subjects join the sums at the last visit that they attended.
void Chain::draw_covariance() {
  products_.reset(study_.visits(), study_.max_order());
  auto pattern = study_.patterns.begin();
  Index subjects = 0;
  for (Index v = study_.visits() - 1; v >= 0; --v) {
    for (; pattern != study_.patterns.end() && pattern->length > v; ++pattern) {
      add_products(*pattern);
      subjects += pattern->subjects;
    }
    draw_regression(v, subjects);
  }
}

void Chain::add_products(const Pattern& pattern) {
  const Index gaps = length(pattern.gaps);
  whitener_.set_pattern(pattern);
  for (Index k = pattern.blocks.begin; k < pattern.blocks.end; ++k) {
    study_.residuals(k, pattern.length, draw_.data(), residuals_.data());
    for (Index a = 0; a < gaps; ++a) noise_[a] = random_.normal();
    add_residuals(pattern.length);
  }
  // The blocks left out are zero but for the noise in their gaps. Its cross-products are Wishart,
  // so the rows of Bartlett's triangle stand for any number of them.
  const Index left_out = pattern.subjects - pattern.blocks.size();
  for (Index i = 0; i < std::min(left_out, gaps); ++i) {
    std::fill_n(residuals_.data(), pattern.length, 0.0);
    std::fill_n(noise_.data(), i, 0.0);
    noise_[i] = std::sqrt(2 * random_.gamma(static_cast<double>(left_out - i) / 2));
    for (Index a = i + 1; a < gaps; ++a) noise_[a] = random_.normal();
    add_residuals(pattern.length);
  }
}

void Chain::add_residuals(Index visits) {
  double* e = residuals_.data();
  whitener_.fill(e, 1, noise_.data());
  const Index reach = products_.reach();
  for (Index v = 0; v < visits; ++v) {
    const Index first = std::max<Index>(0, v - reach);
    add_multiple(products_.row(v) + first, e[v], e + first, v - first + 1);
  }
}

void Chain::draw_regression(Index visit, Index subjects) {
  const Index order = study_.orders[visit], first = visit - order;
  double* phi = &draw_[study_.phi_starts[visit]];
  double& variance = draw_[study_.variance_start() + visit];
  const double* cross = products_.row(visit) + first;

  precision_.reset(order, order);
  for (Index i = 0; i < order; ++i) {
    add_multiple(precision_.row(i), 1 / variance, products_.row(first + i) + first, i + 1);
    phi[i] = cross[i] / variance;
  }
  draw_coefficients(study_.phi_starts[visit], order);

  double squares = cross[order];
  for (Index i = 0; i < order; ++i) {
    const double* row = products_.row(first + i) + first;
    squares += phi[i] * (2 * (inner_product(row, phi, i) - cross[i]) + row[i] * phi[i]);
  }
  const double shape = priors_.shape[visit] + static_cast<double>(subjects) / 2;
  variance = (priors_.rate[visit] + squares / 2) / random_.gamma(shape);
}

// On entry precision_ holds the data's part of P, and the coefficients the data's part of P mean.
void Chain::draw_coefficients(Index first, Index count) {
  for (Index i = 0; i < count; ++i) {
    precision_.row(i)[i] += priors_.precision[first + i];
    draw_[first + i] += priors_.shift[first + i];
    noise_[i] = random_.normal();
  }
  precision_.factor();
  precision_.solve(&draw_[first], 1, noise_.data());
}

}  // namespace longcov::bayes
