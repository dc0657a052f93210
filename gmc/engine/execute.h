// Carries out one instruction, on any kind of element.
#pragma once

#include "frame.h"
#include "kernels/reductions.h"
#include "kernels/solves.h"

namespace gmc::GMC_ISA {

template <class E>
Outcome require_nonzero(const Frame<E>& frame, Index slot, Context& context) {
  if (frame.code.slots[slot].form == Form::scalar) {
    Wide<E> value = frame.scalar(slot);
    // In lanes, a scalar that merely rounds to zero is looked at again.
    if constexpr (is_lanes<E>) fails(narrowed<E>(value) == 0, context);
    else if (equals(value, 0)) return failure(Status::zero_diagonal);
    return FINE;
  }
  Matrix<E> a = frame[{slot, false}];
  for (Index i = 0; i < a.rows; i++) {
    if (fails(a(i, least(i, a.columns - 1)) == E{}, context)) {
      return failure(Status::zero_diagonal, i);
    }
  }
  return FINE;
}

// For kernels that touch each element once: calls function(operands) on parts of the columns.
template <class E, class Function>
GMC_INLINE void in_parts(Operands<E> o, Context& context, Function function) {
  if (context.threads == 1) return function(o);
  if (!o.z.by_columns()) o.x = o.x.t(), o.addend = o.addend.t(), o.z = o.z.t();
  share(context, WORK_OF_AN_ELEMENT * double(o.z.elements()), o.z.columns, 16, Load::even,
        [&](Index j, Index count, Context&) {
          function(Operands<E>{o.x.some_columns(j, count),
                               {},
                               o.addend.some_columns(j, count),
                               o.z.some_columns(j, count),
                               o.alpha,
                               o.beta});
        });
}

template <class E>
Outcome solve(Method method, const Frame<E>& frame, const Instruction& in, const Operands<E>& o,
              Context& context) {
  E *memory = frame.memory_of(in.factors), *pivots = frame.memory_of(in.pivots);
  Factors<E> factors{method, o.x, pivots};
  if (memory) factors = Factors<E>::in(memory, method, o.x.rows, pivots, context);
  Outcome outcome = memory ? factors.factor_copy_of(o.x, has(in, EITHER_TRIANGLE), context)
                           : factors.factor(context);
  if (failed(outcome)) return outcome;
  if (o.y) factors.solve(o.y, o.z, context);
  else lu_inverse(factors.matrix, pivots, o.z, context);
  return FINE;
}

template <class E>
Outcome factor(Method method, const Frame<E>& frame, const Instruction& in, const Operands<E>& o,
               Context& context) {
  Factors<E> factors{method, o.z, frame.memory_of(in.pivots)};
  Outcome outcome = factors.factor_copy_of(o.x, has(in, EITHER_TRIANGLE), context);
  frame.slots[in.z.slot] = {o.z.data, factors.matrix.down, factors.matrix.across};
  return outcome;
}

template <class E>
void set_diagonal(Matrix<E> z, const E* entries) {
  fill(z, E{});
  for (Index i = 0; i < z.rows; i++) z(i, i) = entries ? entries[i] : number<E>(1);
}

// The kernels that plans for stacks leave out, and so need no form for lanes.
template <class E>
Outcome perform_without_lanes(const Frame<E>& frame, const Instruction& in, const Operands<E>& o,
                              Context& context) {
  auto mixed = [&]([[maybe_unused]] Method method) {
    if constexpr (std::is_same_v<E, double>) {
      return solve_mixed(method, o.x, o.y, o.z, frame.memory_of(in.factors),
                         frame.memory_of(in.pivots), context);
    } else {
      return FINE;
    }
  };
  switch (in.operation) {
    case Operation::sytrf:
      return factor(Method::ldl, frame, in, o, context);
    case Operation::sysv:
      return solve(Method::ldl, frame, in, o, context);
    case Operation::sytri:
      set_diagonal<E>(o.z, nullptr);
      return ldl_solve(o.x, frame[{in.pivots, false}].data, o.z, o.z, context), FINE;
    case Operation::sytrs:
      return ldl_solve(o.x, frame[{in.pivots, false}].data, o.y, o.z, context), FINE;
    case Operation::posv_mixed:
      return mixed(Method::cholesky);
    case Operation::gesv_mixed:
      return mixed(Method::lu);
    case Operation::sysv_mixed:
      return mixed(Method::ldl);
    case Operation::permute:
      return permute(o.x, o.y, o.z);
    default:
      return is_accurate(o.x, o.y, frame[in.more[0]], frame[in.more[1]], frame[in.more[2]])
                 ? FINE
                 : failure(Status::inaccurate);
  }
}

template <class E>
Outcome perform(const Frame<E>& frame, const Instruction& in, const Operands<E>& o,
                Context& context) {
  const auto& [x, y, addend, z, alpha, beta] = o;
  const Triangle<E> triangle{x, has(in, LOWER), has(in, UNIT)};
  const E one = number<E>(1);
  constexpr Region LOWER_HALF{Region::lower, 0};
  const Scaling<E> inner{frame[{in.more[0].slot, false}].data, in.more[0].transposed != 0};
  switch (in.operation) {
    case Operation::symv:
      if constexpr (is_real<E>) {
        if (y.columns == 1) {
          if (addend) scale(addend, z, beta);
          else fill(z, E{});
          return symv(x, y.data, z.data, alpha, context), FINE;
        }
      }
      [[fallthrough]];
    case Operation::product:
      multiply<E>({x, y, addend, z, alpha, beta, {}, inner}, context);
      break;
    case Operation::gemmt:
    case Operation::syr2k:
      multiply<E>({x, y, addend, z, alpha, beta, LOWER_HALF}, context);
      if (in.operation == Operation::syr2k) {
        multiply<E>({y.t(), x.t(), z, z, alpha, one, LOWER_HALF}, context);
      }
      break;
    case Operation::trmm:
      trmm(triangle, y, z, alpha, context);
      break;
    case Operation::trsm:
      trsm(triangle, y, z, context);
      break;
    case Operation::trtrmm:
      copy(y, z), on_like_triangle<false>(triangle, z, alpha, context);
      break;
    case Operation::trtrsm:
      copy(y, z), on_like_triangle<true>(triangle, z, one, context);
      break;
    case Operation::lumm:
      copy(y, z), lumm(triangle, z, alpha, context);
      break;
    case Operation::lauum:
      copy(y, z), lauum(z, context);
      break;
    case Operation::trtri:
      copy(x, z), trtri<E>({z, triangle.lower, triangle.unit}, context);
      break;
    case Operation::potrf:
    case Operation::poinv:
      if (Outcome outcome = factor(Method::cholesky, frame, in, o, context); failed(outcome)) {
        return outcome;
      }
      if (in.operation == Operation::potrf) clear_upper(z);
      else trtri(lower_of(z), context), lauum(z, context);
      break;
    case Operation::getrf:
      return factor(Method::lu, frame, in, o, context);
    case Operation::posv:
      return solve(Method::cholesky, frame, in, o, context);
    case Operation::gesv:
    case Operation::geinv:
      return solve(Method::lu, frame, in, o, context);
    case Operation::getrs:
      lu_solve(x, frame[{in.pivots, false}].data, in.x.transposed, y, z, context);
      break;
    case Operation::getri:
      lu_inverse(x.t(in.x.transposed), frame[{in.pivots, false}].data, z.t(in.x.transposed),
                 context);
      break;
    case Operation::copy:
    case Operation::scal:
    case Operation::axpy:
      in_parts(o, context,
               [](const Operands<E>& p) { combine(p.x, p.addend, p.z, p.alpha, p.beta); });
      break;
    case Operation::conj:
      map(x, z, [](Vector<E> v) { return conjugate(v); });
      break;
    case Operation::diaginv:
      map(x, z, [one](Vector<E> v) { return splat(one) / v; });
      break;
    case Operation::diagmm:
    case Operation::diagsv:
      share(context, WORK_OF_AN_ELEMENT * double(z.elements()), z.columns, 16, Load::even,
            [&](Index j, Index count, Context&) {
              scale_rows(o.x.data, in.operation == Operation::diagsv, o.y.some_columns(j, count),
                         o.z.some_columns(j, count), o.alpha);
            });
      break;
    case Operation::diagadd:
      scale(addend, z, beta);
      for (Index i = 0; i < z.rows; i++) {
        E& entry = z(i, least(i, z.columns - 1));
        entry = entry + (!x ? alpha : equals(alpha, 1) ? x.data[i] : alpha * x.data[i]);
      }
      break;
    case Operation::full:
      set_diagonal(z, x.data);
      break;
    case Operation::diag:
      for (Index i = 0; i < x.rows; i++) z.data[i] = x(i, i);
      break;
    case Operation::fill:
      fill(z, alpha);
      break;
    case Operation::half:
      copy(x, z), clear_upper(z);
      for (Index i = 0; i < z.rows; i++) z(i, i) = z(i, i) * number<E>(0.5);
      break;
    case Operation::mirror:
      mirror(x, has(in, CONJUGATE));
      break;
    case Operation::scalar: {
      Wide<E> sum = frame.value_of(in.alpha);
      if (addend) sum = frame.scalar(in.addend.slot) + sum;
      __builtin_memcpy(static_cast<void*>(z.data), &sum, sizeof sum);
      break;
    }
    case Operation::diagdot:
      diagonal_of_product(x, y, z.data);
      break;
    case Operation::trace:
      *z.data = sum_of<E>(0, x.rows, [&](Index i) { return o.x.data[i]; });
      break;
    case Operation::logdet:
    case Operation::detsign: {
      const E* pivots = frame[{in.pivots, false}].data;
      const E* subdiagonal = has(in, LDL) ? pivots + x.rows : nullptr;
      auto term = [&](Index i) {
        return log_of_magnitude(determinant_factor(o.x, subdiagonal, i));
      };
      *z.data = in.operation == Operation::logdet
                    ? sum_of<E>(0, x.rows, term)
                    : determinant_sign(x, subdiagonal ? nullptr : pivots, subdiagonal);
      break;
    }
    case Operation::require_nonzero:
      return require_nonzero(frame, in.x.slot, context);
    default:
      if constexpr (!is_lanes<E>) return perform_without_lanes(frame, in, o, context);
  }
  return FINE;
}

// BLAS takes a multiplier of zero as leave not to read an operand, whose NaN would then be lost.
template <class E>
GMC_INLINE Outcome compute(const Frame<E>& frame, const Instruction& in, const Operands<E>& o,
                           Context& context) {
  if constexpr (is_real<E>) {
    // Our own kernels read every operand, and this is the shortest way to them.
    bool is_lower = in.operation == Operation::gemmt;
    bool is_product = in.operation == Operation::product || in.operation == Operation::symv;
    if ((is_product || is_lower) && in.more[0].slot == NONE && small::fits(o.x, o.y)) {
      return small::multiply(o, is_lower, context), FINE;
    }
  }
  if constexpr (!is_lanes<E>) {
    if (o.y && (equals(o.alpha, 0) || (o.addend && equals(o.beta, 0)))) {
      Heap<E> memory(o.z.elements());
      if (!memory.data) return failure(Status::no_memory);
      Matrix<E> plain = dense(memory.data, o.z.rows, o.z.columns, o.z.by_columns());
      Outcome outcome = perform<E>(frame, in, {o.x, o.y, {}, plain, number<E>(1), {}}, context);
      combine(plain, o.addend, o.z, o.alpha, o.beta);
      return outcome;
    }
  }
  return perform(frame, in, o, context);
}

}  // namespace gmc::GMC_ISA
