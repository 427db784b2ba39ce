// Threads that live for one call. Nothing outlives it, so a fork finds no stale pool.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

namespace longcov {

// Runs tasks 0 to count - 1. Each thread calls make_worker() once, for its scratch memory, and then
// worker(task) for each task that it claims. A task must write only its own results: then they do
// not depend on the number of threads. The first exception is thrown again in the caller.
template <class MakeWorker>
void parallel_for(std::ptrdiff_t count, int threads, MakeWorker make_worker) {
  const std::ptrdiff_t team = std::max<std::ptrdiff_t>(1, std::min<std::ptrdiff_t>(threads, count));
  const std::ptrdiff_t grain = std::max<std::ptrdiff_t>(1, count / (64 * team));
  std::atomic<std::ptrdiff_t> next{0};
  std::exception_ptr failure;
  std::mutex failure_lock;

  const auto work = [&] {
    try {
      auto worker = make_worker();
      for (auto first = next.fetch_add(grain); first < count; first = next.fetch_add(grain)) {
        for (auto task = first; task < std::min(first + grain, count); ++task) worker(task);
      }
    } catch (...) {
      next = count;
      const std::lock_guard<std::mutex> guard(failure_lock);
      if (!failure) failure = std::current_exception();
    }
  };

  std::vector<std::thread> helpers;
  helpers.reserve(team - 1);
  try {
    for (std::ptrdiff_t i = 1; i < team; ++i) helpers.emplace_back(work);
  } catch (const std::system_error&) {
    // The system has no more threads to give; those that started share the tasks.
  }
  work();
  for (auto& helper : helpers) helper.join();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace longcov
