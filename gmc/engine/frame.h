// The values of one evaluation: where each lies, in which layout, and what a multiplier comes to.
#pragma once

#include "kernels/triangles.h"

namespace gmc::GMC_ISA {

// A double for each lane of Floats. No register is that wide.
struct TwoDoubles {
  Doubles first, second;

  TwoDoubles operator+(TwoDoubles b) const { return {first + b.first, second + b.second}; }
  TwoDoubles operator*(TwoDoubles b) const { return {first * b.first, second * b.second}; }
  TwoDoubles operator/(TwoDoubles b) const { return {first / b.first, second / b.second}; }
};

// Scalars and multipliers are computed in double precision, whatever the arrays are.
template <class E>
using Wide = std::conditional_t<
    is_real<E>, double,
    std::conditional_t<is_complex<E>, Complex<double>,
                       std::conditional_t<std::is_same_v<E, Floats>, TwoDoubles, Doubles>>>;

template <class E>
Wide<E> widened(E x) {
  if constexpr (is_complex<E>) {
    return {x.real, x.imaginary};
  } else if constexpr (std::is_same_v<E, Floats>) {
    TwoDoubles wide{};
    for (int i = 0; i < WIDTH<double>; i++) {
      wide.first[i] = x[i];
      wide.second[i] = x[i + WIDTH<double>];
    }
    return wide;
  } else {
    return x;
  }
}

template <class E>
E narrowed(Wide<E> x) {
  if constexpr (is_complex<E>) {
    return {Real<E>(x.real), Real<E>(x.imaginary)};
  } else if constexpr (std::is_same_v<E, Floats>) {
    Floats narrow{};
    for (int i = 0; i < WIDTH<double>; i++) {
      narrow[i] = float(x.first[i]);
      narrow[i + WIDTH<double>] = float(x.second[i]);
    }
    return narrow;
  } else {
    return E(x);
  }
}

constexpr bool has(const Instruction& instruction, Flag flag) {
  return instruction.flags >> flag & 1;
}

template <class E>
class Frame {
 public:
  const Code& code;
  View* slots;
  View* buffers;

  GMC_INLINE Matrix<E> operator[](Operand operand) const {
    if (operand.slot == NONE) return {};
    const Slot& slot = code.slots[operand.slot];
    const View& view = slots[operand.slot];
    Matrix<E> a{static_cast<E*>(view.data), slot.rows, slot.columns, view.down, view.across};
    return a.t(operand.transposed);
  }

  // The memory of a slot that an instruction is about to fill.
  E* memory_of(Index slot) const {
    if (slot == NONE) return nullptr;
    if (code.slots[slot].buffer != NONE) {
      slots[slot] = {buffers[code.slots[slot].buffer].data, 1, code.slots[slot].rows};
    }
    return static_cast<E*>(slots[slot].data);
  }

  Wide<E> scalar(Index slot) const {
    if (code.slots[slot].form != Form::scalar) return widened(*static_cast<E*>(slots[slot].data));
    Wide<E> value;
    __builtin_memcpy(&value, slots[slot].data, sizeof value);
    return value;
  }

  Wide<E> value_of(const Multiplier& multiplier) const {
    Wide<E> value;
    if constexpr (is_complex<E>) value = {multiplier.real, multiplier.imaginary};
    else if constexpr (std::is_same_v<E, Floats>)
      value = {splat(multiplier.real), splat(multiplier.real)};
    else value = number<Wide<E>>(multiplier.real);
    for (Index i = 0; i < multiplier.powers; i++) {
      const Power& power = code.powers[multiplier.first_power + i];
      Wide<E> base = scalar(power.slot);
      if constexpr (is_complex<E>) base = power.conjugated ? conjugate(base) : base;
      for (Index n = 0; n < power.exponent; n++) value = value * base;
      for (Index n = 0; n > power.exponent; n--) value = value / base;
    }
    return value;
  }

  // Reads the operands, and gives the result its place and layout.
  GMC_INLINE Operands<E> operands_of(const Instruction& in) const {
    auto multiplier = [&](const Multiplier& m) {
      return m.powers || is_complex<E> ? narrowed<E>(value_of(m)) : number<E>(m.real);
    };
    Operands<E> o{(*this)[in.x],        (*this)[in.y],      (*this)[in.addend], {},
                  multiplier(in.alpha), multiplier(in.beta)};
    if (in.z.slot == NONE) {
      if (in.operation == Operation::built) place_outputs();
      return o;
    }
    const Slot& slot = code.slots[in.z.slot];
    View& buffer = buffers[slot.buffer];
    bool is_flat = slot.rows == 1 || slot.columns == 1;
    if (is_flat || !buffer.down) {
      bool by_columns =
          is_flat ? slot.columns == 1 : is_lanes<E> || prefers_columns(in, o) != in.z.transposed;
      Matrix<E> layout = dense<E>(nullptr, slot.rows, slot.columns, by_columns);
      buffer.down = layout.down;
      buffer.across = layout.across;
    }
    slots[in.z.slot] = {buffer.data, buffer.down, buffer.across};
    o.z = (*this)[in.z];
    return o;
  }

  static bool prefers_columns(const Instruction& in, const Operands<E>& o) {
    if (has(in, BY_COLUMNS) || has(in, BY_ROWS)) return has(in, BY_COLUMNS);
    if (o.addend) return o.addend.by_columns();
    switch (in.operation) {
      case Operation::product:
        return is_best_by_columns(o.x, o.y);
      case Operation::gemmt:
      case Operation::syr2k:
      case Operation::potrf:
      case Operation::sytrf:
      case Operation::poinv:
        return true;
      case Operation::trmm:
      case Operation::trsm:
        // The tiles hold the right-hand sides by rows.
        return o.y.by_columns() && in.operation == Operation::trsm && o.x.rows > DEPTH / PARTS<E>;
      case Operation::getrf:
      case Operation::posv:
      case Operation::gesv:
      case Operation::sysv:
      case Operation::getrs:
      case Operation::sytrs:
        return false;
      default:
        return o.y ? o.y.by_columns() : !o.x || o.x.by_columns();
    }
  }

 private:
  // Built code is quickest by rows.
  GMC_INLINE void place_outputs() const {
    for (Index b = 0; b < code.output_count; b++) {
      const Slot& slot = code.slots[code.input_count + b];
      View view = buffers[b];
      if (slot.columns == 1) view = {view.data, 1, slot.rows};
      else if (slot.rows == 1 || !view.down) view = {view.data, slot.columns, 1};
      slots[code.input_count + b] = view;
    }
  }
};

}  // namespace gmc::GMC_ISA
