// Large arrays that are written before they are read. A page fault costs as much as filling the
// page.
#pragma once

#include <array>
#include <atomic>
#include <new>

#include "support/types.hpp"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace longcov {

// Memory for packs. A few freed pieces of middling size wait for the next fit, 32 MB at most.
class Memory {
 public:
  static std::shared_ptr<Pack[]> of(Index count) {
    std::unique_ptr<Memory> memory;
    for (auto& slot : spare()) {
      if (memory || !is_worth_keeping(count)) break;
      memory.reset(slot.exchange(nullptr));
      if (memory && (memory->count_ < count || memory->count_ > 2 * count)) memory.reset();
    }
    if (!memory) memory.reset(new Memory(count));
    const std::shared_ptr<Memory> owner(memory.release(), keep);
    return {owner, owner->packs_.get()};
  }

 private:
  explicit Memory(Index count) : count_(count), packs_(new Pack[count]) {
#ifdef MADV_HUGEPAGE  // Ask for huge pages, as NumPy does.
    constexpr std::uintptr_t kPage = 4096;
    const auto first = (reinterpret_cast<std::uintptr_t>(packs_.get()) + kPage) & ~(kPage - 1);
    const std::size_t bytes = count * sizeof(Pack);
    if (bytes >= 512 * kPage) madvise(reinterpret_cast<void*>(first), bytes - kPage, MADV_HUGEPAGE);
#endif
  }

  // The slots take no lock, which a fork could leave held.
  static std::array<std::atomic<Memory*>, 4>& spare() {
    static std::array<std::atomic<Memory*>, 4> slots{};
    return slots;
  }
  static bool is_worth_keeping(Index count) { return 1 << 12 <= count && count <= 1 << 18; }
  static void keep(Memory* memory) {
    for (auto& slot : spare()) {
      Memory* none = nullptr;
      if (is_worth_keeping(memory->count_) && slot.compare_exchange_strong(none, memory)) return;
    }
    delete memory;
  }

  Index count_;
  std::unique_ptr<Pack[]> packs_;
};

}  // namespace longcov
