#include "threads.hpp"

#include <atomic>
#include <new>
#include <system_error>
#include <thread>

#ifndef _WIN32
#include <dlfcn.h>
#include <unistd.h>
#endif

namespace apda {
namespace {

// Entries that pay for a thread: one that is waiting in a pool, and one that must be started.
constexpr Index pooled_grain = 1 << 14, unpooled_grain = 1 << 18;

// GNU's, LLVM's and Intel's OpenMP runtimes all export these, so none is linked at build time.
struct Pool {
  void (*parallel)(void (*)(void *), void *, unsigned, unsigned) = nullptr;
  int (*thread_number)() = nullptr;
  int (*thread_count)() = nullptr;
  void (*barrier)() = nullptr;
  long owner = 0;
} pool;

bool has_pool() {
#ifdef _WIN32
  return false;
#else
  return pool.parallel && pool.owner == getpid();  // GNU's pool does not survive a fork
#endif
}

struct Task {
  const std::function<void(int, int)> &work;
  int bands, rounds;
  std::atomic<bool> failed{false};

  void run(int round, int first, int stride) noexcept {
    try {
      for (int band = first; band < bands; band += stride) work(round, band);
    } catch (const std::bad_alloc &) {
      failed = true;
    }
  }
};

void run_in_pool(void *pointer) {
  Task &task = *static_cast<Task *>(pointer);
  for (int round = 0; round < task.rounds; ++round) {
    if (round > 0) pool.barrier();
    task.run(round, pool.thread_number(), pool.thread_count());
  }
}

void run_in_new_threads(Task &task, int round) {
  std::vector<std::thread> helpers;
  helpers.reserve(task.bands);
  for (int band = 1; band < task.bands; ++band) {
    try {
      helpers.emplace_back([&task, round, band] { task.run(round, band, task.bands); });
    } catch (const std::system_error &) {
      task.run(round, band, task.bands);
    }
  }
  task.run(round, 0, task.bands);
  for (auto &helper : helpers) helper.join();
}

}  // namespace

bool share_pool_of([[maybe_unused]] const char *path) {
  pool = Pool{};
#ifndef _WIN32
  if (void *library = dlopen(path, RTLD_LAZY | RTLD_NOLOAD)) {
    Pool found;
    found.parallel = reinterpret_cast<decltype(found.parallel)>(dlsym(library, "GOMP_parallel"));
    found.thread_number = reinterpret_cast<int (*)()>(dlsym(library, "omp_get_thread_num"));
    found.thread_count = reinterpret_cast<int (*)()>(dlsym(library, "omp_get_num_threads"));
    found.barrier = reinterpret_cast<void (*)()>(dlsym(library, "GOMP_barrier"));
    found.owner = getpid();
    if (found.parallel && found.thread_number && found.thread_count && found.barrier) pool = found;
  }
#endif
  return has_pool();
}

void run_bands(int bands, const std::function<void(int)> &work) {
  if (bands == 1) return work(0);
  run_rounds(bands, 1, [&](int, int band) { work(band); });
}

void run_rounds(int bands, int rounds, const std::function<void(int, int)> &work) {
  Task task{work, bands, rounds};
  if (bands > 1 && has_pool()) {
    // The whole team, even for fewer bands: GNU's runtime ends the threads that one leaves out.
    pool.parallel(run_in_pool, &task, 0, 0);
  } else {
    for (int round = 0; round < rounds; ++round) run_in_new_threads(task, round);
  }
  if (task.failed) throw std::bad_alloc();
}

int bands_for(Index entries, int threads) {
  if (threads < 0) return -threads;  // tests insist on a count, whatever the size
  if (entries < 2 * pooled_grain || threads < 2) return 1;
  const Index worthwhile = entries / (has_pool() ? pooled_grain : unpooled_grain);
  return static_cast<int>(std::clamp<Index>(worthwhile, 1, threads));
}

}  // namespace apda
