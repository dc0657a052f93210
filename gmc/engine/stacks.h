// Runs a plan on every member of a stack, in blocks. A block's members do not depend on the number
// of threads, so neither do the results.
#pragma once

#include "in_lanes.h"

namespace gmc::GMC_ISA {

// Runs the members from `stack.first` to `stack.end`, and reports the first that fails.
template <class E>
Outcome run_stack(const Code& code, const Stack& stack, Context& context) {
  bool in_lanes = is_real<E> && stack.in_lanes;
  Index size = in_lanes ? WIDTH<E> : Members<E>::block_size(code, stack);
  Index blocks = divide_up(stack.end - stack.first, size);
  int threads = int(least(context.threads, blocks));
  // Each thread starts on a part of its own, which its cache may still hold, and then helps others.
  struct alignas(64) {
    Index next, end;
  } parts[MOST_THREADS];
  for (int i = 0; i < threads; i++) parts[i] = {blocks * i / threads, blocks * (i + 1) / threads};
  Index run_length = most(1, blocks / (32 * threads)), failed_block = blocks;
  Outcome outcomes[MOST_THREADS] = {};
  on_threads(context, threads, is_complex<E>, [&](int thread, Context& own) {
    auto run_with = [&](auto&& runner) {
      for (int turn = 0; turn < threads;) {
        auto& part = parts[(thread + turn) % threads];
        Index start = __atomic_fetch_add(&part.next, run_length, __ATOMIC_RELAXED);
        Index end = least(part.end, __atomic_load_n(&failed_block, __ATOMIC_RELAXED));
        turn += start >= end;
        for (Index block = start; block < least(end, start + run_length); block++) {
          Index first = stack.first + block * size;
          Outcome outcome = runner.run(first, least(size, stack.end - first), own);
          if (!failed(outcome)) continue;
          outcomes[thread] = outcome;
          return __atomic_store_n(&failed_block, block, __ATOMIC_RELAXED);
        }
      }
    };
    if constexpr (is_real<E>) {
      if (in_lanes) return run_with(Lanes<E>(code, stack, own));
    }
    run_with(Members<E>(code, stack, size));
  });
  Outcome earliest = FINE;
  for (const Outcome& outcome : outcomes) {
    if (failed(outcome) && (!failed(earliest) || outcome.member < earliest.member))
      earliest = outcome;
  }
  return earliest;
}

}  // namespace gmc::GMC_ISA
