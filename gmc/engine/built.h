// The instruction that calls code which was built for a routine's exact sizes.
#pragma once

#include "frame.h"

namespace gmc::GMC_ISA {

template <class E>
GMC_INLINE Outcome compute(const Frame<E>&, const Instruction&, const Operands<E>&, Context&);

// Runs the instructions that the built code stands for, on the same inputs and outputs. The
// position of a failure also tells which of them has failed.
template <class E>
GMC_NOINLINE Outcome run_ordinary(const Frame<E>& built, Context& context) {
  const Code& code = *built.code.ordinary;
  Heap<View> views(code.slot_count + code.buffer_count);
  Heap<E> workspace(code.workspace);
  if (!views.data || !workspace.data) return failure(Status::no_memory);
  const Frame<E> frame{code, views.data, views.data + code.slot_count};
  for (Index i = 0; i < code.input_count; i++) frame.slots[i] = built.slots[i];
  for (Index b = 0; b < code.buffer_count; b++) {
    const Buffer& buffer = code.buffers[b];
    frame.buffers[b] = buffer.output == NONE ? View{workspace.data + buffer.offset, 0, 0}
                                             : built.slots[code.input_count + buffer.output];
  }
  for (Index i = 0; i < code.instruction_count; i++) {
    const Instruction& in = code.instructions[i];
    Outcome outcome = compute(frame, in, frame.operands_of(in), context);
    if (failed(outcome)) {
      return failure(outcome.status, outcome.position * code.instruction_count + i);
    }
  }
  return FINE;
}

template <class E>
GMC_INLINE Outcome run_built(const Frame<E>& frame, Context& context) {
  const Code& code = frame.code;
  if constexpr (is_lanes<E>) {
    context.troubled_lanes |= code.in_lanes ? code.in_lanes(frame.slots) : ~0u;
  } else if constexpr (is_real<E>) {
    if (!code.single || code.single(frame.slots)) return run_ordinary(frame, context);
  }
  return FINE;
}

}  // namespace gmc::GMC_ISA
