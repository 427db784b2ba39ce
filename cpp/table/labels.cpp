#include "table/labels.hpp"

#include <algorithm>
#include <numeric>

namespace longcov {

void TextCoder::add(std::string_view text) {
  // A subject's rows mostly lie together, and then need no look-up.
  const Index last = codes.empty() ? -1 : codes.back();
  const bool repeats = last >= 0 && numbering_.distinct()[last] == text;
  const Index code = repeats ? last : numbering_.number(text);
  require(code < INT32_MAX, "a column has too many distinct labels");
  codes.push_back(static_cast<std::int32_t>(code));
}

std::vector<std::string_view> TextCoder::finish() {
  const auto& texts = numbering_.distinct();
  if (std::is_sorted(texts.begin(), texts.end())) return texts;
  std::vector<std::int32_t> order(texts.size()), ranks(texts.size());
  std::iota(order.begin(), order.end(), 0);
  std::sort(order.begin(), order.end(), [&](Index a, Index b) { return texts[a] < texts[b]; });
  std::vector<std::string_view> sorted;
  for (const std::int32_t code : order) {
    ranks[code] = static_cast<std::int32_t>(sorted.size());
    sorted.push_back(texts[code]);
  }
  for (std::int32_t& code : codes) code = code < 0 ? code : ranks[code];
  return sorted;
}

}  // namespace longcov
