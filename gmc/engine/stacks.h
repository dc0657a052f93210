// Runs a plan on every member of a stack, in blocks. A block's members do not depend on the number
// of threads, so neither do the results.
#pragma once

#include "in_lanes.h"

namespace gmc::GMC_ISA {

// Runs the next slice of the members, and reports the first that fails.
template <class E>
Outcome run_stack(const Code& code, Stack& stack, Context& context) {
  constexpr Index MOST_BLOCKS = 1 << 16;
  // From this work on, the kernels of one block can keep all threads busy.
  constexpr double LARGE_BLOCK = 2e7;
  bool in_lanes = is_real<E> && stack.in_lanes;
  Index size = in_lanes ? WIDTH<E> : Members<E>::block_size(code, stack);
  double work = stack.work * double(size);
  Index blocks = most(1, least(MOST_BLOCKS, Index(context.threads * WORK_OF_A_SLICE / work)));
  blocks = least(blocks, divide_up(stack.end - stack.first, size));
  Heap<bool> is_unsettled(blocks);
  if (!is_unsettled.data) return failure(Status::no_memory);

  auto with_runner = [&](auto function) {
    if constexpr (is_real<E>) {
      if (in_lanes) return function(Lanes<E>(code, stack));
    }
    return function(Members<E>(code, stack, size));
  };
  auto run_block = [&](auto& runner, Index block, Context& own) {
    Index first = stack.first + block * size;
    return runner.run(first, least(size, stack.end - first), own);
  };
  auto run_blocks = [&](Index first, Index count, Context& own) {
    const Index end = first + count;
    // Built code does the whole blocks that it can, and leaves each other one to the runner.
    auto next_left = [&](Index block) {
      if (!code.on_blocks || in_lanes != bool(code.in_lanes) || stack.dimensions > 1) return block;
      Index whole = least(end, (stack.end - stack.first) / size) - block;
      if (whole < 1) return block;
      Index member = stack.first + block * size;
      Index done = code.on_blocks(stack.inputs, stack.outputs, member, whole * size) / size;
      __builtin_memset(is_unsettled.data + block, 0, size_t(done));
      return block + done;
    };
    if ((first = next_left(first)) == end) return;
    with_runner([&](auto&& runner) {
      for (Index block = first; block < end; block = next_left(block + 1)) {
        is_unsettled.data[block] = failed(run_block(runner, block, own));
      }
    });
  };
  if (work >= LARGE_BLOCK && blocks < 4 * context.threads) run_blocks(0, blocks, context);
  else share(context, work * double(blocks), blocks, 1, run_blocks);

  // Only this thread may enter LAPACK.
  Outcome outcome = FINE;
  if (__builtin_memchr(is_unsettled.data, true, size_t(blocks))) {
    Context settling = context;
    settling.settles_pivots = true;
    with_runner([&](auto&& runner) {
      for (Index block = 0; block < blocks && !failed(outcome); block++) {
        if (is_unsettled.data[block]) outcome = run_block(runner, block, settling);
      }
    });
  }
  stack.first = least(stack.end, stack.first + blocks * size);
  return outcome;
}

template <class E>
void repeat_in_lanes(const Code& code, const Stack& stack, Context& context,
                     bool (*go_on)(void*, bool), void* closure) {
  if constexpr (is_real<E>) {
    Lanes<E> lanes(code, stack);
    while (true) {
      bool is_fine = true;
      for (Index first = 0; is_fine && first < stack.end; first += WIDTH<E>) {
        is_fine = !failed(lanes.run(first, least(WIDTH<E>, stack.end - first), context));
      }
      if (!go_on(closure, is_fine)) return;
      lanes.follow_shared_inputs();
    }
  }
}

}  // namespace gmc::GMC_ISA
