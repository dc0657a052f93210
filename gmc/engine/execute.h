// Carries out one instruction, on any kind of element.
#pragma once

#include "built.h"
#include "factorizations/refinement.h"
#include "frame.h"
#include "kernels/reductions.h"
#include "ranges.h"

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

template <class E>
Factors<E> factors_in(const Matrix<E>& matrix, Method method, const Frame<E>& frame,
                      const Instruction& in) {
  return {method, matrix, frame.memory_of(in.pivots), in.x.transposed || in.z.transposed};
}

template <class E>
Outcome solve(Method method, const Frame<E>& frame, const Instruction& in, const Operands<E>& o,
              Context& context) {
  Factors<E> factors = factors_in(o.x, method, frame, in);
  E* memory = frame.memory_of(in.factors);
  if (memory) factors.move_to(memory);
  Outcome outcome = memory ? factors.factor_copy_of(o.x, has(in, EITHER_TRIANGLE), context)
                           : factors.factor(context);
  if (failed(outcome)) return outcome;
  if (o.y) factors.solve(o.y, o.z, context);
  else lu_inverse(factors.matrix, factors.pivots, o.z, context);
  return FINE;
}

template <class E>
Outcome factor(Method method, const Frame<E>& frame, const Instruction& in, const Operands<E>& o,
               Context& context) {
  Factors<E> factors = factors_in(o.z, method, frame, in);
  Outcome outcome = factors.factor_copy_of(o.x, has(in, EITHER_TRIANGLE), context);
  frame.slots[in.z.slot] = {o.z.data, factors.matrix.down, factors.matrix.across};
  return outcome;
}

template <class E>
void set_diagonal(Matrix<E> z, const E* entries, Context& context) {
  share_elements(context, z, [&](Block b) { fill(b.of(z), E{}); });
  for (Index i = 0; i < z.rows; i++) z(i, i) = entries ? entries[i] : number<E>(1);
}

// The kernels that plans for stacks leave out, and so need no form for lanes.
template <class E>
Outcome perform_without_lanes(const Frame<E>& frame, const Instruction& in, const Operands<E>& o,
                              Context& context) {
  auto mixed = [&]([[maybe_unused]] Method method) {
    if constexpr (std::is_same_v<E, double>) {
      return solve_mixed(factors_in(o.x, method, frame, in), o.y, o.z, frame.memory_of(in.factors),
                         context);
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
      set_diagonal<E>(o.z, nullptr, context);
      ldl_solve(o.x, frame[{in.pivots, false}].data, o.z, o.z, context);
      return FINE;
    case Operation::sytrs:
      ldl_solve(o.x, frame[{in.pivots, false}].data, o.y, o.z, context);
      return FINE;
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
  const Scaling<E> inner{frame[{in.more[0].slot, false}].data, in.more[0].transposed != 0};
  switch (in.operation) {
    case Operation::symv:
      if constexpr (is_real<E>) {
        if (y.columns == 1) {
          if (addend) scale(addend, z, beta);
          else fill(z, E{});
          symv(x, y.data, z.data, alpha, context);
          break;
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
      copy(y, z, context);
      on_like_triangle<false>(triangle, z, alpha, context);
      break;
    case Operation::trtrsm:
      copy(y, z, context);
      on_like_triangle<true>(triangle, z, one, context);
      break;
    case Operation::lumm:
      copy(y, z, context);
      lumm(triangle, z, alpha, context);
      break;
    case Operation::lauum:
      copy(y, z, context);
      lauum(z, context);
      break;
    case Operation::trtri:
      copy(x, z, context);
      trtri<E>({z, triangle.lower, triangle.unit}, context);
      break;
    case Operation::potrf:
    case Operation::poinv:
      if (Outcome outcome = factor(Method::cholesky, frame, in, o, context); failed(outcome)) {
        return outcome;
      }
      if (in.operation == Operation::potrf) {
        clear_upper(z, context);
      } else {
        trtri(lower_of(z), context);
        lauum(z, context);
      }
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
      combine(x, addend, z, alpha, beta, context);
      break;
    case Operation::conj:
      copy_conjugate(x, z, context);
      break;
    case Operation::diaginv:
      map(x, z, [one](Vector<E> v) { return splat(one) / v; });
      break;
    case Operation::diagmm:
    case Operation::diagsv:
      share_elements(context, z, [&](Block b) {
        scale_rows(o.x.data + b.top, in.operation == Operation::diagsv, b.of(o.y), b.of(o.z),
                   o.alpha);
      });
      break;
    case Operation::diagadd:
      combine(addend, {}, z, beta, beta, context);
      for (Index i = 0; i < z.rows; i++) {
        E& entry = z(i, least(i, z.columns - 1));
        entry = entry + (!x ? alpha : equals(alpha, 1) ? x.data[i] : alpha * x.data[i]);
      }
      break;
    case Operation::full:
      set_diagonal(z, x.data, context);
      break;
    case Operation::diag:
      for (Index i = 0; i < x.rows; i++) z.data[i] = x(i, i);
      break;
    case Operation::fill:
      fill(z, alpha);
      break;
    case Operation::half:
      copy(x, z, context);
      clear_upper(z, context);
      for (Index i = 0; i < z.rows; i++) z(i, i) = z(i, i) * number<E>(0.5);
      break;
    case Operation::mirror:
      mirror(x, has(in, CONJUGATE), context);
      break;
    case Operation::scalar: {
      Wide<E> sum = frame.value_of(in.alpha);
      if (addend) sum = frame.scalar(in.addend.slot) + sum;
      __builtin_memcpy(static_cast<void*>(z.data), &sum, sizeof sum);
      break;
    }
    case Operation::diagdot:
      diagonal_of_product(x, y, z.data, context);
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
    case Operation::headroom:
      return check_headroom(frame, in, o, context);
    case Operation::built:
      return run_built(frame, context);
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
  if (in.operation == Operation::built) return run_built(frame, context);
  if (in.operation == Operation::headroom) return check_headroom(frame, in, o, context);
  if constexpr (!is_lanes<E>) {
    // Our own kernels read every operand, and this is the shortest way to them.
    bool is_lower = in.operation == Operation::gemmt;
    bool is_product = in.operation == Operation::product || in.operation == Operation::symv;
    if ((is_product || is_lower) && in.more[0].slot == NONE && small::fits(o.x, o.y)) {
      small::multiply(o, is_lower, context);
      return FINE;
    }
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
