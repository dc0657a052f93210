// The values of a small step, each in padded memory of its own, and the calls that compute them.
// A value is held by columns, by rows or in both ways. It is turned when a kernel first needs that.
#pragma once

#include "frame.h"
#include "kernels/padded.h"

namespace gmc::GMC_ISA {

template <class T>
class PaddedFrame {
  using M = Matrix<T>;
  using Call = padded::Call<T>;
  static constexpr int W = WIDTH<T>;

 public:
  // The buffers are for pivots, and for the factors of ordinary kernels.
  PaddedFrame(const Code& code, View* buffers, Index most_calls, Context& context)
      : code_(code),
        context_(context),
        views_(code.slot_count),
        places_(code.slot_count),
        calls_(most_calls),
        memory_(elements_needed(code)),
        frame_{code, views_.data, buffers} {
    for (Index s = 0; has_memory() && s < code.slot_count; s++) places_.data[s] = {};
  }

  bool has_memory() const { return views_.data && places_.data && calls_.data && memory_.data; }
  // For the ordinary kernels and the multipliers, which look some slots up.
  const Frame<T>& frame() const { return frame_; }
  Call* begin() const { return calls_.data; }
  Call* end() const { return calls_.data + call_count_; }
  void add(const Call& call) { calls_.data[call_count_++] = call; }

  M new_matrix(const Slot& slot, bool by_columns) {
    T* data = memory_.data + used_;
    for (Index i = 0; i < room_for(slot); i += W) store(data + i, Vector<T>{});
    used_ += room_for(slot);
    return laid_out(data, slot, by_columns);
  }

  // The memory of an input or a result. Only a sum of scalars is written more than once.
  M place(Operand operand, bool by_columns, bool is_fixed = false) {
    const Slot& slot = code_.slots[operand.slot];
    Place& place = places_.data[operand.slot];
    if (!place.data[place.by_columns]) {
      place.by_columns = by_columns != bool(operand.transposed);
      place.is_fixed = is_fixed;
      T* data = place.data[place.by_columns] = new_matrix(slot, place.by_columns).data;
      if (slot.rows * slot.columns == 1) place.data[!place.by_columns] = data;
      views_.data[operand.slot] = {data, 1, 1};
    }
    return in_layout(operand, by_columns);
  }

  // In vector operations, roughly.
  Index cost_of_layout(Operand operand, bool by_columns) const {
    if (operand.slot == NONE) return 0;
    const Place& place = places_.data[operand.slot];
    if (place.is_fixed || place.data[by_columns != bool(operand.transposed)]) return 0;
    return 16 + 4 * room_for(code_.slots[operand.slot]) / W;
  }

  M in_layout(Operand operand, bool by_columns) {
    if (operand.slot == NONE) return {};
    const Slot& slot = code_.slots[operand.slot];
    Place& place = places_.data[operand.slot];
    by_columns = by_columns != bool(operand.transposed);
    if (!place.data[by_columns]) {
      const M x = laid_out(place.data[!by_columns], slot, !by_columns).t(!by_columns);
      const M z = new_matrix(slot, by_columns).t(!by_columns);
      place.data[by_columns] = z.data;
      auto* kernel = z.columns <= 2 ? padded::turn<2, T> : padded::turn<W, T>;
      const Call turn{kernel, {x, {}, {}, z, 1, 1}, 0, nullptr};
      if (place.is_fixed) kernel(turn, context_);
      else add(turn);
    }
    return laid_out(place.data[by_columns], slot, by_columns).t(operand.transposed);
  }

  M as_written(Operand operand) {
    if (operand.slot == NONE) return {};
    return in_layout(operand, places_.data[operand.slot].by_columns != bool(operand.transposed));
  }

  // That layout, or for a vector the one in which its entries lie side by side.
  bool or_along_vector(Operand operand, bool by_columns) const {
    const Slot& slot = code_.slots[operand.slot];
    if (slot.rows > 1 && slot.columns > 1) return by_columns;
    return (slot.columns == 1) != bool(operand.transposed);
  }

  // Its columns or its rows, as the columns of a matrix. A vector is one column.
  M lines_of(Operand operand, bool by_columns) {
    if (operand.slot == NONE) return {};
    by_columns = or_along_vector(operand, by_columns);
    return in_layout(operand, by_columns).t(!by_columns);
  }

  // As the ordinary kernels take it, and find it in the frame.
  M as_usual(Operand operand) {
    if (operand.slot == NONE) return {};
    const Operand plain{operand.slot, false};
    M a = in_layout(plain, or_along_vector(plain, places_.data[operand.slot].by_columns));
    if (a.rows == 1 || a.columns == 1) a = dense(a.data, a.rows, a.columns, a.columns == 1);
    views_.data[operand.slot] = {a.data, a.down, a.across};
    return a.t(operand.transposed);
  }

  // Afterwards one piece of memory serves for both layouts.
  void mirror(Index slot) {
    const M lower = in_layout({slot, false}, true), upper = in_layout({slot, true}, true);
    add({padded::join_triangles<T>, {lower, {}, upper, lower, 1, 1}, 0, nullptr});
    places_.data[slot].data[false] = lower.data;
  }

 private:
  struct Place {
    // By rows, and by columns.
    T* data[2];
    // The layout in which it is written, and whether it is the same in every step.
    bool by_columns, is_fixed;
  };

  static Index room_for(const Slot& slot) {
    return round_up(slot.rows, W) * round_up(slot.columns, W);
  }

  static Index elements_needed(const Code& code) {
    Index total = 0;
    for (Index i = 0; i < code.input_count; i++) total += 2 * room_for(code.slots[i]);
    for (Index i = 0; i < code.instruction_count; i++) {
      const Instruction& in = code.instructions[i];
      if (in.z.slot != NONE) total += 2 * room_for(code.slots[in.z.slot]);
      if (in.operation == Operation::posv) total += room_for(code.slots[in.x.slot]);
    }
    return total;
  }

  static M laid_out(T* data, const Slot& slot, bool by_columns) {
    if (by_columns) return {data, slot.rows, slot.columns, 1, round_up(slot.rows, W)};
    return {data, slot.rows, slot.columns, round_up(slot.columns, W), 1};
  }

  const Code& code_;
  Context& context_;
  Heap<View> views_;
  Heap<Place> places_;
  Heap<Call> calls_;
  Heap<T> memory_;
  const Frame<T> frame_;
  Index call_count_ = 0, used_ = 0;
};

}  // namespace gmc::GMC_ISA
