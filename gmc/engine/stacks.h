// Runs a plan on every member of a stack, in blocks. A block's members do not depend on the number
// of threads, so neither do the results.
#pragma once

#include <initializer_list>

#include "arguments.h"

namespace gmc::GMC_ISA {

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
    bind(first, count);
    for (Index i = 0; i < code_.instruction_count; i++) {
      const Instruction& in = code_.instructions[i];
      for (Index m = 0; m < count; m++) operands_.data[m] = frame(m).operands_of(in, context);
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

 private:
  Frame<E> frame(Index member) const {
    View* slots = views_.data + member * (code_.slot_count + code_.buffer_count);
    return {code_, slots, slots + code_.slot_count};
  }

  void bind(Index first, Index count) {
    char* copies = copies_.data;
    for (Index i = 0; i < code_.input_count; i++) {
      const Slot& slot = code_.slots[i];
      bool shared = is_shared(stack_, i);
      for (Index m = 0; m < (shared ? size_ : count) && !(shared && has_shared_); m++) {
        Argument argument = member_of(stack_, i, shared ? 0 : first + m);
        View view = shared && m ? frame(0).slots[i] : view_of<E>(slot, argument);
        frame(m).slots[i] =
            view.data ? view : copy_of<E>(slot, argument, copies + m * bytes_of<E>(slot));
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

// Runs as many members at once as a vector has lanes.
template <class T>
class Lanes {
  using V = Vector<T>;
  static constexpr Index W = WIDTH<T>;

 public:
  Lanes(const Code& code, const Stack& stack, const Context& context)
      : code_(code),
        stack_(stack),
        views_(code.slot_count + code.buffer_count),
        operands_(code.instruction_count),
        routes_(code.input_count),
        stretches_(W * code.input_count + code.output_count),
        memory_(elements_needed(code)),
        alone_(code, stack, 1) {
    if (!has_memory()) return;
    fill(dense(memory_.data, elements_needed(code), 1), V{});
    V* next = memory_.data + code.workspace;
    for (Index i = 0; i < code.input_count; i++) {
      routes_.data[i] = place_input(i, next);
      next += elements_of(code.slots[i]);
      if (routes_.data[i] == Route::shared) gather(i, 0, 1);
      if (routes_.data[i] == Route::turned) {
        add_stretches(stack.inputs[i].data, stack.inputs[i].steps[0], bytes_of<T>(code.slots[i]));
      }
    }
    for (Index b = 0; b < code.buffer_count; b++) {
      const Buffer& buffer = code.buffers[b];
      if (buffer.output == NONE) {
        frame().buffers[b] = {memory_.data + buffer.offset, 0, 0};
      } else {
        const Slot& slot = code.slots[code.output_slots[buffer.output]];
        frame().buffers[b] = {next, slot.columns, 1};
        next += elements_of(slot);
      }
    }
    for (Index o = 0; o < code.output_count; o++) {
      Index bytes = bytes_of<T>(code.slots[code.output_slots[o]]);
      add_stretches(stack.outputs[o], bytes, bytes);
    }
    // Every block has its values in the same places.
    for (Index i = 0; i < code.instruction_count; i++) {
      operands_.data[i] = frame().operands_of(code.instructions[i], context);
    }
  }

  Outcome run(Index first, Index count, Context& context) {
    if (!has_memory()) return failure(Status::no_memory);
    const Frame<V> frame = this->frame();
    Lookahead ahead{0,
                    0,
                    std::uintptr_t(first + W),
                    stretches_.data,
                    stretches_.data + stretch_count_,
                    lines_per_turn_,
                    0};
    context.lookahead = &ahead;
    for (Index i = 0; i < code_.input_count; i++) {
      if (routes_.data[i] == Route::turned && count == W) {
        const Argument& argument = stack_.inputs[i];
        Index step = argument.steps[0] / Index{sizeof(T)};
        lanes::from_members(reinterpret_cast<const T*>(argument.data) + first * step, step,
                            size_of(code_.slots[i]), static_cast<V*>(frame.slots[i].data), context);
      } else if (routes_.data[i] != Route::shared) {
        gather(i, first, count);
      }
    }
    context.troubled_lanes = 0;
    for (Index i = 0; i < code_.instruction_count; i++) {
      const Instruction& in = code_.instructions[i];
      Operands<V>& operands = operands_.data[i];
      if (in.alpha.powers) operands.alpha = narrowed<V>(frame.value_of(in.alpha));
      if (in.beta.powers) operands.beta = narrowed<V>(frame.value_of(in.beta));
      step(frame, in, operands, context);
    }
    for (Index o = 0; o < code_.output_count; o++) {
      Index slot = code_.output_slots[o], size = size_of(code_.slots[slot]);
      T* to = reinterpret_cast<T*>(stack_.outputs[o]) + first * size;
      if (count == W) lanes::to_members(static_cast<V*>(frame.slots[slot].data), size, to, context);
      else
        copy<T>({static_cast<T*>(frame.slots[slot].data), size, count, W, 1},
                dense(to, size, count));
    }
    if (!lines_per_turn_)
      lines_per_turn_ = divide_up(lines_, most(1, ahead.turns - stretch_count_ / 2));
    // The ordinary kernels either cope with the member, or say what is wrong with it.
    for (unsigned lanes = context.troubled_lanes & ((1u << count) - 1); lanes; lanes &= lanes - 1) {
      Outcome outcome = alone_.run(first + __builtin_ctz(lanes), 1, context);
      if (failed(outcome)) return outcome;
    }
    return FINE;
  }

 private:
  // How an input reaches the lanes: once, by whole vectors, or element by element.
  enum class Route { shared, turned, gathered };

  // At the least orders, the general way to a kernel takes longer than the kernel.
  static GMC_INLINE void step(const Frame<V>& frame, const Instruction& in, const Operands<V>& o,
                              Context& context) {
    switch (in.operation) {
      case Operation::product:
      case Operation::symv:
      case Operation::gemmt:
        return lanes::multiply(o, in.operation == Operation::gemmt, context);
      case Operation::trsm:
        return lanes::triangular<true>(o, has(in, LOWER), has(in, UNIT), context);
      case Operation::potrf:
        return lanes::cholesky(o.x, o.z, context);
      case Operation::mirror:
        return lanes::mirror(o.x);
      default:
        perform(frame, in, o, context);
    }
  }

  static Index size_of(const Slot& slot) { return slot.rows * slot.columns; }
  static Index elements_of(const Slot& slot) {
    return round_up(bytes_of<V>(slot) / Index{sizeof(V)}, W);
  }

  static Index elements_needed(const Code& code) {
    Index total = code.workspace;
    for (Index i = 0; i < code.input_count; i++) total += elements_of(code.slots[i]);
    for (Index o = 0; o < code.output_count; o++) {
      total += elements_of(code.slots[code.output_slots[o]]);
    }
    return total;
  }

  bool has_memory() const {
    return views_.data && operands_.data && routes_.data && stretches_.data && memory_.data;
  }
  Frame<V> frame() const { return {code_, views_.data, views_.data + code_.slot_count}; }

  void add_stretches(const char* data, Index step, Index bytes) {
    for (Index m = 0; m < (step == bytes ? 1 : W); m++) {
      Index length = step == bytes ? W * bytes : bytes;
      stretches_.data[stretch_count_++] = {
          reinterpret_cast<std::uintptr_t>(data) + std::uintptr_t(m * step), std::uintptr_t(step),
          std::uintptr_t(length)};
      lines_ += divide_up(length, 64);
    }
  }

  Route place_input(Index input, V* memory) {
    const Slot& slot = code_.slots[input];
    const Argument& argument = stack_.inputs[input];
    bool by_columns = slot.columns == 1 || (slot.rows > 1 && argument.down < argument.across);
    Matrix<V> a = dense(memory, slot.rows, slot.columns, by_columns);
    views_.data[input] = {memory, a.down, a.across};
    if (is_shared(stack_, input)) return Route::shared;
    View found = view_of<T>(slot, argument);
    bool is_one_run = found.data && found.down == a.down && found.across == a.across;
    bool is_even = stack_.dimensions == 1 && argument.steps[0] % Index{sizeof(T)} == 0;
    return is_one_run && is_even && slot.form != Form::scalar ? Route::turned : Route::gathered;
  }

  // Spare lanes repeat the last member.
  void gather(Index input, Index first, Index count) {
    const Slot& slot = code_.slots[input];
    const View& view = views_.data[input];
    const Argument& argument = stack_.inputs[input];
    for (Index lane = 0; lane < W; lane++) {
      const char* from = member_of(stack_, input, first + least(lane, count - 1)).data;
      if (slot.form == Form::scalar) {
        __builtin_memcpy(static_cast<double*>(view.data) + lane, from, sizeof(double));
        continue;
      }
      for (Index i = 0; i < slot.rows; i++) {
        for (Index j = 0; j < slot.columns; j++) {
          __builtin_memcpy(
              static_cast<T*>(view.data) + (i * view.down + j * view.across) * W + lane,
              from + i * argument.down + j * argument.across, sizeof(T));
        }
      }
    }
  }

  const Code& code_;
  const Stack& stack_;
  Heap<View> views_;
  Heap<Operands<V>> operands_;
  Heap<Route> routes_;
  Heap<Stretch> stretches_;
  Heap<V> memory_;
  Index stretch_count_ = 0, lines_ = 0, lines_per_turn_ = 0;
  Members<T> alone_;
};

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
