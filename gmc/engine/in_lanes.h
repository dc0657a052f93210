// Runs a block of a stack's members with one in each lane, through the whole plan.
#pragma once

#include "members.h"

namespace gmc::GMC_ISA {

template <class T>
class Lanes {
  using V = Vector<T>;
  static constexpr Index W = WIDTH<T>;

 public:
  Lanes(const Code& code, const Stack& stack)
      : code_(code),
        stack_(stack),
        views_(code.slot_count + code.buffer_count),
        operands_(code.instruction_count),
        routes_(code.input_count),
        places_(code.input_count),
        stretches_(W * code.input_count + code.output_count),
        memory_(elements_needed(code)),
        alone_(code, stack, 1) {
    if (!has_memory()) return;
    fill(dense(memory_.data, elements_needed(code), 1), V{});
    V* next = memory_.data + code.workspace;
    for (Index i = 0; i < code.input_count; i++) {
      routes_.data[i] = place_input(i, next);
      next += elements_of(code.slots[i]);
      places_.data[i] = nullptr;
      if (routes_.data[i] == Route::turned) {
        add_stretches(stack.inputs[i].data, stack.inputs[i].steps[0], bytes_of<T>(code.slots[i]));
      }
    }
    follow_shared_inputs();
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
      operands_.data[i] = frame().operands_of(code.instructions[i]);
    }
  }

  // Reads those that are not where they were.
  void follow_shared_inputs() {
    if (!has_memory()) return;
    for (Index i = 0; i < code_.input_count; i++) {
      if (routes_.data[i] != Route::shared || places_.data[i] == stack_.inputs[i].data) continue;
      places_.data[i] = stack_.inputs[i].data;
      gather(i, 0, 1);
    }
    alone_.forget_shared_inputs();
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
                            entries_of(code_.slots[i]), static_cast<V*>(frame.slots[i].data),
                            context);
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
      Index slot = code_.output_slots[o], size = entries_of(code_.slots[slot]);
      T* to = reinterpret_cast<T*>(stack_.outputs[o]) + first * size;
      if (count == W) lanes::to_members(static_cast<V*>(frame.slots[slot].data), size, to, context);
      else
        copy<T>({static_cast<T*>(frame.slots[slot].data), size, count, W, 1},
                dense(to, size, count));
    }
    context.lookahead = nullptr;
    // The first block counts the turns. Each stretch wastes half of one.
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

  static Index entries_of(const Slot& slot) { return slot.rows * slot.columns; }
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
    return views_.data && operands_.data && routes_.data && places_.data && stretches_.data &&
           memory_.data;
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
  Heap<const char*> places_;
  Heap<Stretch> stretches_;
  Heap<V> memory_;
  Index stretch_count_ = 0, lines_ = 0, lines_per_turn_ = 0;
  Members<T> alone_;
};

}  // namespace gmc::GMC_ISA
