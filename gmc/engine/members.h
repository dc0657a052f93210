// Finds the members of a stack, and runs a block of them on the ordinary kernels.
#pragma once

#include "arguments.h"

namespace gmc::GMC_ISA {

// What a thread does before Ctrl-C is heard: some hundredths of a second.
constexpr double WORK_OF_A_SLICE = 1e9;

inline Argument member_of(const Stack& stack, Index input, Index member) {
  Argument argument = stack.inputs[input];
  for (Index d = stack.dimensions - 1; d > 0; d--) {
    argument.data += member % stack.shape[d] * argument.steps[d];
    member /= stack.shape[d];
  }
  argument.data += member * argument.steps[0];
  return argument;
}

inline bool is_shared(const Stack& stack, Index input) {
  for (Index d = 0; d < stack.dimensions; d++) {
    if (stack.inputs[input].steps[d]) return false;
  }
  return true;
}

// A copy of each input would take this much.
template <class E>
Index input_bytes(const Code& code, const Stack& stack, bool shared) {
  Index bytes = 0;
  for (Index i = 0; i < code.input_count; i++) {
    if (is_shared(stack, i) == shared) bytes += round_up(bytes_of<E>(code.slots[i]), 64);
  }
  return bytes;
}

// Runs members through the ordinary kernels, one instruction after the other. Where they meet a
// shared matrix, they go through it as one wide operand.
template <class E>
class Members {
 public:
  // As many as stay in cache, but enough to make a wide operand.
  static Index block_size(const Code& code, const Stack& stack) {
    Index own = input_bytes<E>(code, stack, false) + code.workspace * Index{sizeof(E)};
    Index shared = input_bytes<E>(code, stack, true);
    Index size = least(192, most(256 * 1024, shared / 2) / most(own, 1));
    size = least(size, Index(WORK_OF_A_SLICE / stack.work));
    return shared ? most(1, size > 24 ? size / 24 * 24 : size) : 1;
  }

  Members(const Code& code, const Stack& stack, Index size)
      : code_(code),
        stack_(stack),
        size_(size),
        views_(size * (code.slot_count + code.buffer_count)),
        operands_(size),
        workspace_(size * code.workspace),
        copies_(input_bytes<E>(code, stack, true) + size * input_bytes<E>(code, stack, false)) {}

  Outcome run(Index first, Index count, Context& context) {
    if (!views_.data || !operands_.data || !workspace_.data || !copies_.data) {
      return failure(Status::no_memory);
    }
    bind(first, count, context);
    for (Index i = 0; i < code_.instruction_count; i++) {
      const Instruction& in = code_.instructions[i];
      for (Index m = 0; m < count; m++) operands_.data[m] = frame(m).operands_of(in);
      Operands<E> wide = operands_.data[0];
      bool is_wide = count > 1 && join(in, count, wide);
      for (Index m = 0; m < (is_wide ? 1 : count); m++) {
        Outcome outcome = compute(frame(m), in, is_wide ? wide : operands_.data[m], context);
        if (!failed(outcome)) continue;
        // An earlier member may yet fail at a later instruction.
        Outcome earlier = m ? run(first, m, context) : FINE;
        return failed(earlier) ? earlier : Outcome{outcome.status, outcome.position, i, first + m};
      }
    }
    return FINE;
  }

  void forget_shared_inputs() { has_shared_ = false; }

 private:
  Frame<E> frame(Index member) const {
    View* slots = views_.data + member * (code_.slot_count + code_.buffer_count);
    return {code_, slots, slots + code_.slot_count};
  }

  void bind(Index first, Index count, Context& context) {
    char* copies = copies_.data;
    for (Index i = 0; i < code_.input_count; i++) {
      const Slot& slot = code_.slots[i];
      bool shared = is_shared(stack_, i);
      for (Index m = 0; m < (shared ? size_ : count) && !(shared && has_shared_); m++) {
        Argument argument = member_of(stack_, i, shared ? 0 : first + m);
        View view = shared && m ? frame(0).slots[i] : view_of<E>(slot, argument);
        frame(m).slots[i] =
            view.data ? view : copy_of<E>(slot, argument, copies + m * bytes_of<E>(slot), context);
      }
      copies += round_up(bytes_of<E>(slot), 64) * (shared ? 1 : size_);
    }
    has_shared_ = true;
    for (Index b = 0; b < code_.buffer_count; b++) {
      const Buffer& buffer = code_.buffers[b];
      for (Index m = 0; m < count; m++) {
        frame(m).buffers[b] =
            buffer.output == NONE
                ? View{workspace_.data + buffer.offset * size_ + m * buffer.elements, 0, 0}
                : output_of(buffer.output, first + m);
      }
    }
  }

  View output_of(Index output, Index member) const {
    const Slot& slot = code_.slots[code_.output_slots[output]];
    return {stack_.outputs[output] + member * bytes_of<E>(slot), slot.columns, 1};
  }

  // Whether the members' operands lie side by side. If so, `wide` spans them.
  bool join(const Instruction& in, Index count, Operands<E>& wide) const {
    Operation operation = in.operation;
    bool is_product = operation == Operation::product || operation == Operation::symv;
    bool is_solve = operation == Operation::trsm || operation == Operation::getrs;
    if (!is_product && !is_solve && operation != Operation::trmm) return false;
    if (in.alpha.powers || in.beta.powers) return false;
    const Operands<E>* all = operands_.data;
    bool flips = operation == Operation::product && all[0].x.data != all[1].x.data;
    auto oriented = [&](const Operands<E>& o) { return flips ? o.t() : o; };
    Operands<E> result = oriented(all[0]);
    for (Matrix<E> Operands<E>::* part : {&Operands<E>::y, &Operands<E>::addend, &Operands<E>::z}) {
      Matrix<E>& a = result.*part;
      if (!a) continue;
      auto address = [&](Index m) {
        return reinterpret_cast<std::intptr_t>((oriented(all[m]).*part).data);
      };
      Index step =
          a.columns == 1 ? (address(1) - address(0)) / Index{sizeof(E)} : a.columns * a.across;
      if ((a.down != 1 && a.rows > 1) || step < a.elements() ||
          step > std::numeric_limits<int>::max())
        return false;
      for (Index m = 1; m < count; m++) {
        const Operands<E> other = oriented(all[m]);
        if (other.x.data != result.x.data || (other.*part).across != a.across) return false;
        if (address(m) != address(0) + m * step * Index{sizeof(E)}) return false;
      }
      a = {a.data, a.rows, a.columns * count, 1, step / a.columns};
    }
    wide = result;
    return true;
  }

  const Code& code_;
  const Stack& stack_;
  Index size_;
  Heap<View> views_;
  Heap<Operands<E>> operands_;
  Heap<E> workspace_;
  Heap<char> copies_;
  bool has_shared_ = false;
};

}  // namespace gmc::GMC_ISA
