// Runs the steps of a small real recurrence. Finding an instruction's operands, layout and kernel
// takes longer than its arithmetic, so that is done once, and leaves a list of calls.
#pragma once

#include "execute.h"
#include "padded_frame.h"

namespace gmc::GMC_ISA {

template <class T>
class BoundStep {
  using M = Matrix<T>;
  using Call = padded::Call<T>;
  using Kernel = decltype(Call::kernel);
  static constexpr Index TILE_HEIGHT = padded::VECTORS * WIDTH<T>, MOST_ORDER = VECTOR_BYTES / 2;
  // Of one instruction: its tiles or two solves, and the turns of its operands.
  static constexpr Index MOST_CALLS = 2 * divide_up(MOST_ORDER, padded::LINES) + 6;
  static constexpr Operand ABSENT{NONE, false};

 public:
  static bool suits(const Code& code, const Motion* motions) {
    auto fits = [&](Index slot) {
      return slot == NONE || most(code.slots[slot].rows, code.slots[slot].columns) <= MOST_ORDER;
    };
    for (Index i = 0; i < code.input_count; i++) {
      bool is_wide = code.slots[i].form == Form::scalar && sizeof(T) < sizeof(double);
      // Pivots take twice the order.
      bool is_short = code.slots[i].columns == 1 && code.slots[i].rows <= 2 * MOST_ORDER;
      if (!(fits(i) || is_short) || (is_wide && moves(motions[i]))) return false;
    }
    for (Index i = 0; i < code.instruction_count; i++) {
      const Instruction& in = code.instructions[i];
      if (!fits(in.z.slot) || in.operation == Operation::built) return false;
    }
    return true;
  }

  // `given` has the inputs of the first step.
  BoundStep(const Frame<T>& given, const Argument* arguments, const Motion* motions,
            Context& context)
      : code_(given.code),
        context_(context),
        values_(code_, given.buffers,
                MOST_CALLS * code_.instruction_count + code_.input_count + code_.output_count,
                context),
        items_(code_.input_count),
        results_(code_.output_count) {
    if (!has_memory()) return;
    for (Index i = 0; i < code_.input_count; i++) {
      bind_input(given[{i, false}], i, arguments[i], motions[i]);
    }
    for (Index i = 0; i < code_.instruction_count; i++) bind(code_.instructions[i]);
    for (Index o = 0; o < code_.output_count; o++) {
      results_.data[o] = values_.lines_of({code_.output_slots[o], false}, false);
    }
    for (Index i = 0; i < code_.input_count; i++) {
      if (motions[i].source == NONE) continue;
      // A state is given by rows, as its next value is returned.
      const M next = results_.data[motions[i].source], state = values_.lines_of({i, false}, false);
      values_.add({padded::copy<T>, {next, {}, {}, state, 1, 1}, 0, nullptr});
    }
  }

  // Returns how many steps it has done. It stops before one that is in doubt.
  Index run(const Track* tracks, Index count) {
    if (!has_memory()) return 0;
    const Frame<T>& frame = values_.frame();
    for (Index done = 0; done < count; done++) {
      for (Index i = 0; i < item_count_; i++) read(items_.data[i], done);
      for (Call& call : values_) {
        if (call.in) {
          call.o.alpha = narrowed<T>(frame.value_of(call.in->alpha));
          call.o.beta = narrowed<T>(frame.value_of(call.in->beta));
        }
        if (call.kernel ? !call.kernel(call, context_) : !run_ordinary(call)) return done;
      }
      for (Index o = 0; o < code_.output_count; o++) {
        const Track& track = tracks[o];
        const M& result = results_.data[o];
        T* row = reinterpret_cast<T*>(track.row + (track.turn > 0 ? done : done % 2) * track.step);
        padded::copy_across<false>(result, dense(row, result.rows, result.columns));
      }
    }
    return count;
  }

 private:
  // The strides of `first` are those of the lines of `padded`.
  struct Item {
    Argument first;
    Index step;
    M padded;
  };

  static GMC_INLINE void read(const Item& item, Index number) {
    constexpr Index SIZE = sizeof(T);
    const M& z = item.padded;
    char* data = item.first.data + number * item.step;
    const Index down = item.first.down, across = item.first.across;
    if ((down == SIZE || z.rows == 1) && (reinterpret_cast<Index>(data) | across) % SIZE == 0) {
      return padded::copy_across<true>(
          {reinterpret_cast<T*>(data), z.rows, z.columns, 1, across / SIZE}, z);
    }
    for (Index j = 0; j < z.columns; j++) {
      for (Index i = 0; i < z.rows; i++)
        __builtin_memcpy(&z(i, j), data + i * down + j * across, SIZE);
    }
  }

  static bool moves(const Motion& motion) { return motion.step || motion.source != NONE; }

  bool has_memory() const { return values_.has_memory() && items_.data && results_.data; }

  GMC_NOINLINE bool run_ordinary(const Call& call) {
    return !failed(compute(values_.frame(), *call.in, call.o, context_));
  }

  void add(Kernel kernel, const Instruction& in, M x, M y, M addend, M z, Index option = 0) {
    bool needs_instruction = !kernel || in.alpha.powers || in.beta.powers;
    values_.add({kernel,
                 {x, y, addend, z, T(in.alpha.real), T(in.beta.real)},
                 option,
                 needs_instruction ? &in : nullptr});
  }

  void bind_input(const M& given, Index input, Argument argument, const Motion& motion) {
    const bool by_columns = given.by_columns();
    const M z = values_.place({input, false}, by_columns, !moves(motion)).t(!by_columns);
    if (code_.slots[input].form == Form::scalar)
      __builtin_memcpy(z.data, given.data, sizeof(double));
    else padded::copy_across<true>(given.t(!by_columns), z);
    // The pivots of an input are only ever looked up.
    values_.as_usual({input, false});
    if (!by_columns) exchange(argument.down, argument.across);
    if (motion.step) items_.data[item_count_++] = {argument, motion.step, z};
  }

  void bind(const Instruction& in) {
    switch (in.operation) {
      case Operation::product:
      case Operation::symv:
      case Operation::gemmt:
        return in.more[0].slot == NONE ? bind_product(in) : bind_ordinary(in);
      case Operation::copy:
      case Operation::scal:
      case Operation::axpy:
        return bind_entrywise(padded::combine<T>, in, in.x, in.addend, ABSENT);
      case Operation::diagmm:
        return bind_entrywise(padded::scale_rows<false, T>, in, in.y, ABSENT, in.x);
      case Operation::diagsv:
        return bind_entrywise(padded::scale_rows<true, T>, in, in.y, ABSENT, in.x);
      case Operation::diagadd:
        if (code_.slots[in.z.slot].rows != code_.slots[in.z.slot].columns) return bind_ordinary(in);
        return bind_entrywise(padded::add_diagonal<T>, in, in.addend, ABSENT, in.x);
      case Operation::fill:
        values_.place(in.z, values_.or_along_vector(in.z, false));
        return bind_entrywise(padded::fill<T>, in, in.z, ABSENT, ABSENT);
      case Operation::mirror:
        return values_.mirror(in.x.slot);
      case Operation::trsm:
        return bind_solve({values_.as_written(in.x), has(in, LOWER), has(in, UNIT)}, in.y, in.z);
      case Operation::potrf:
        return bind_cholesky(values_.as_written(in.x), values_.place(in.z, true));
      case Operation::posv: {
        const M factor = values_.new_matrix(code_.slots[in.x.slot], true);
        bind_cholesky(values_.as_written(in.x), factor);
        bind_solve(lower_of(factor), in.y, in.z);
        return bind_solve(lower_of(factor).t(), in.z, in.z);
      }
      default:
        return bind_ordinary(in);
    }
  }

  void bind_product(const Instruction& in) {
    const M x = values_.as_written(in.x), y = values_.as_written(in.y);
    if (x.rows == 1 && y.columns == 1) {
      return add(padded::dot<T>, in, x, y, values_.as_written(in.addend),
                 values_.place(in.z, true));
    }
    auto cost = [&](bool by_columns, Operand in_vectors, Index length, Index lines) {
      return divide_up(length, WIDTH<T>) * lines * (x.columns + 2) +
             values_.cost_of_layout(in_vectors, by_columns) +
             values_.cost_of_layout(in.addend, by_columns);
    };
    bool by_columns = cost(true, in.x, x.rows, y.columns) < cost(false, in.y, y.columns, x.rows);
    const M left = values_.in_layout(by_columns ? in.x : in.y, by_columns).t(!by_columns);
    const M right = by_columns ? y : x.t();
    const M addend = values_.in_layout(in.addend, by_columns).t(!by_columns);
    const M z = values_.place(in.z, by_columns).t(!by_columns);
    for (Index j = 0, width; j < z.columns; j += width) {
      width = next_part(z.columns - j, padded::LINES);
      for (Index i = 0; i < z.rows; i += TILE_HEIGHT) {
        const Block tile{i, j, least(TILE_HEIGHT, z.rows - i), width};
        Kernel kernel = nullptr;
        with_constants<padded::VECTORS, padded::LINES>(
            divide_up(tile.rows, WIDTH<T>), width,
            [&](auto m, auto n) { kernel = padded::multiply<m, n, T>; });
        add(kernel, in, left.some_rows(i, tile.rows), right.some_columns(j, width), tile.of(addend),
            tile.of(z));
      }
    }
  }

  void bind_entrywise(Kernel kernel, const Instruction& in, Operand x, Operand addend,
                      Operand diagonal) {
    const bool by_columns = values_.or_along_vector(
        in.z, !values_.cost_of_layout(x, true) && !values_.cost_of_layout(addend, true));
    values_.place(in.z, by_columns);
    add(kernel, in, values_.lines_of(x, by_columns), values_.as_usual(diagonal),
        values_.lines_of(addend, by_columns), values_.lines_of(in.z, by_columns), by_columns);
  }

  void bind_solve(const Triangle<T>& x, Operand y, Operand z) {
    Operands<T> o{x, values_.in_layout(y, false), {}, values_.place(z, false), 1, 1};
    if (!x.lower) o = o.backwards();
    for (Index first = 0, count; first < x.rows; first += count) {
      count = next_part(x.rows - first, padded::LINES);
      Kernel kernel = nullptr;
      with_constant<padded::LINES>(count, [&](auto n) {
        kernel = x.unit ? padded::solve<n, true, T> : padded::solve<n, false, T>;
      });
      values_.add({kernel, o, first, nullptr});
    }
  }

  void bind_cholesky(const M& x, const M& z) {
    Kernel kernel = [](const Call& c, Context& context) {
      copy_lower(c.o.x, c.o.z, context);
      if (failed(cholesky(c.o.z, context))) return false;
      clear_upper(c.o.z, context);
      return true;
    };
    if (x.rows <= small::BLOCK) {
      with_constant<small::BLOCK>(x.rows, [&](auto n) { kernel = padded::cholesky<n, T>; });
    }
    values_.add({kernel, {x, {}, {}, z, 1, 1}, 0, nullptr});
  }

  void bind_ordinary(const Instruction& in) {
    for (Operand each : in.more) values_.as_usual(each);
    Operands<T> o{
        values_.as_usual(in.x), values_.as_usual(in.y), values_.as_usual(in.addend), {}, 1, 1};
    if (in.z.slot != NONE) {
      values_.place(in.z, values_.or_along_vector(in.z, Frame<T>::prefers_columns(in, o)));
    }
    add(nullptr, in, o.x, o.y, o.addend, values_.as_usual(in.z));
  }

  const Code& code_;
  Context& context_;
  PaddedFrame<T> values_;
  Heap<Item> items_;
  Heap<M> results_;
  Index item_count_ = 0;
};

template <class E>
Index run_over_time(const Code& code, View* views, const Argument* arguments, const Motion* motions,
                    const Track* tracks, Index count, Context& context) {
  if constexpr (is_real<E>) {
    if (BoundStep<E>::suits(code, motions)) {
      const Frame<E> frame{code, views, views + code.slot_count};
      return BoundStep<E>(frame, arguments, motions, context).run(tracks, count);
    }
  }
  return NONE;
}

}  // namespace gmc::GMC_ISA
