// Shares work among threads. They are the BLAS's own, since a second pool would spin against them.
#pragma once

#include <pthread.h>

#include "matrix.h"

namespace gmc::GMC_ISA {

// Calls function(number, context) for each of `count` threads. If it calls BLAS, or BLAS does not
// lend its threads, they are started for the occasion.
template <class Function>
void on_threads(const Context& context, int count, bool calls_blas, const Function& function) {
  struct Task {
    const Function* function;
    int number;
    Context context;
  } tasks[MOST_THREADS];
  count = int(most(1, count));
  for (int i = 0; i < count; i++) {
    tasks[i] = {&function, i, {context.blas, context.scratch + i * SCRATCH_BYTES, 1, true}};
  }
  static constexpr auto run = [](void* argument) {
    Task& task = *static_cast<Task*>(argument);
    (*task.function)(task.number, task.context);
  };
  if (count > 1 && context.blas->run_on_threads && !calls_blas) {
    context.blas->run_on_threads(count, run, tasks, sizeof(Task));
    return;
  }
  pthread_t threads[MOST_THREADS];
  auto start = [](void* argument) -> void* { return run(argument), nullptr; };
  int started = 1;
  while (started < count && !pthread_create(&threads[started], nullptr, start, &tasks[started])) {
    started++;
  }
  run(tasks);
  for (int i = started; i < count; i++) run(&tasks[i]);
  for (int i = 1; i < started; i++) pthread_join(threads[i], nullptr);
}

// How the work of an index changes along the range: it does in a triangle.
enum class Load { even, rising, falling };

// In multiplications. Handing over less than this takes longer than doing it.
constexpr double WORK_FOR_A_THREAD = 3e5;
// The multiplications that fit in the time that one element takes to come from a far cache.
constexpr double WORK_OF_AN_ELEMENT = 8;

inline int threads_for(const Context& context, double work, Index parts) {
  if (context.threads == 1 || !context.blas->run_on_threads) return 1;
  double wanted = work / WORK_FOR_A_THREAD;
  return int(most(1, least(wanted < context.threads ? Index(wanted) : context.threads, parts)));
}

// Calls function(first, count, context) on parts of a range that start at multiples of `granule`.
template <class Function>
GMC_INLINE void share(Context& context, double work, Index size, Index granule, Load load,
                      const Function& function) {
  int threads = threads_for(context, work, size / granule);
  if (threads == 1) return function(Index{0}, size, context);
  auto boundary = [&](int number) {
    double part = double(number) / threads;
    if (load == Load::rising) part = square_root(part);
    if (load == Load::falling) part = 1 - square_root(1 - part);
    return number == threads ? size : least(size, Index(part * size / granule + 0.5) * granule);
  };
  on_threads(context, threads, false, [&](int number, Context& own) {
    Index first = boundary(number), end = boundary(number + 1);
    if (first < end) function(first, end - first, own);
  });
}

}  // namespace gmc::GMC_ISA
