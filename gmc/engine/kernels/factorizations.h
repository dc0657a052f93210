// Cholesky, LU and LDL^T, with their solves and inverses. Each factorization overwrites its matrix.
// They halve the matrix, so that nearly all the work is in products and triangular solves.
#pragma once

#include "products.h"

namespace gmc::GMC_ISA {

template <class E>
Triangle<E> lower_of(Matrix<E> a, bool unit = false) {
  return {a, true, unit};
}

template <class E>
Triangle<E> upper_of(Matrix<E> a) {
  return {a, false, false};
}

// The lower triangle of a := L, where a = L L^H. The rest is left undefined.
template <class E>
Outcome cholesky(Matrix<E> a, Context& context) {
  Index order = a.rows;
  if constexpr (is_lanes<E>) {
    lanes::cholesky(a, a, context);
  } else if (leaves_to_blas<E>(double(a.elements()) * double(order) / 6, context)) {
    int info = blas::on_lower_triangle(Routine::potrf, a, context);
    return info ? failure(Status::not_definite, info - 1) : FINE;
  } else if constexpr (is_real<E>) {
    if (order <= small::BLOCK) {
      Outcome outcome;
      with_constant<small::BLOCK>(order,
                                  [&](auto n) { outcome = small::cholesky<n>(a, a, context); });
      return outcome;
    }
    Index half = halfway<E>(order), rest = order - half;
    Matrix<E> below = a.block(half, 0, rest, half), corner = a.square(half, rest);
    if (Outcome outcome = cholesky(a.square(0, half), context); failed(outcome)) return outcome;
    trsm(lower_of(a.square(0, half)), below.t(), below.t(), context);
    multiply<E>({below, below.t(), corner, corner, -1, 1, {Region::lower, 0}}, context);
    Outcome outcome = cholesky(corner, context);
    outcome.position += half;
    return outcome;
  }
  return FINE;
}

template <class E>
void cholesky_solve(Matrix<E> factor, Matrix<E> y, Matrix<E> z, Context& context) {
  // BLAS cannot conjugate without transposing: L^H x = b is L^T conj(x) = conj(b).
  auto conjugate_result = [&] {
    if constexpr (is_complex<E>) map(z, z, conjugate<E>);
  };
  trsm(lower_of(factor), y, z, context);
  conjugate_result();
  trsm(lower_of(factor).t(), z, z, context);
  conjugate_result();
}

constexpr Index LU_PANEL = 8;

// LU of a few contiguous columns, each followed by a vector of zeros.
template <class T>
bool lu_of_panel(const Matrix<T> a, Index* swaps) {
  constexpr Index W = WIDTH<T>;
  using Sizes = Mask<Vector<T>>;
  for (Index j = 0; j < a.columns; j++) {
    T* column = &a(0, j);
    for (Index p = 0; p < j; p++) {
      for (Index i = p + 1; i < j; i++) column[i] -= a(i, p) * column[p];
    }
    // As integers, sizes keep their order, and NaN is the largest.
    Sizes largest{}, where{};
    for (Index i = j; i < a.rows; i += W) {
      Vector<T> v = load(column + i);
      for (Index p = 0; p < j; p++) v = multiply_add(-load(&a(i, p)), splat(column[p]), v);
      store(column + i, v);
      auto size = Sizes(magnitude(v));
      Sizes row = lane_numbers<T>() + Integer<T>(i);
      Sizes is_larger = (size > largest) & (row < Integer<T>(a.rows));
      where = is_larger ? row : where, largest = is_larger ? size : largest;
    }
    int best = 0;
    for (int lane = 1; lane < W; lane++) {
      bool is_earlier = largest[lane] == largest[best] && where[lane] < where[best];
      best = largest[lane] > largest[best] || is_earlier ? lane : best;
    }
    if (!largest[best]) return false;
    swaps[j] = where[best];
    for (Index c = 0; c < a.columns; c++) exchange(a(j, c), a(swaps[j], c));
    T pivot = column[j], reciprocal = 1 / pivot;
    bool divides = is_extreme(pivot);
    for (Index i = j + 1; i < a.rows; i += W) {
      store(column + i, divides ? load(column + i) / pivot : load(column + i) * reciprocal);
    }
  }
  return true;
}

template <class T>
Index panel_stride(Index rows) {
  return round_up(rows + WIDTH<T>, WIDTH<T>);
}

// Factors `count` columns from `first` on. The rows are contiguous, and are swapped whole.
template <class T>
bool lu_by_halves(const Matrix<T> a, Index first, Index count, T* pivots, Context& context) {
  Index rows = a.rows - first, stride = panel_stride<T>(rows);
  if (count <= LU_PANEL && count * stride * Index{sizeof(T)} <= SCRATCH_BYTES) {
    Matrix<T> panel = a.block(first, first, rows, count);
    Matrix<T> near{reinterpret_cast<T*>(context.scratch), rows, count, 1, stride};
    copy(panel, near);
    for (Index j = 0; j < count; j++) store(&near(rows, j), Vector<T>{});
    Index swaps[LU_PANEL];
    if (!lu_of_panel(near, swaps)) return false;
    for (Index j = 0; j < count; j++) {
      pivots[first + j] = T(first + swaps[j]);
      swap_runs(&a(first + j, 0), &a(first + swaps[j], 0), a.columns);
    }
    copy(near, panel);
    return true;
  }
  Index half = count > LU_PANEL ? round_up(count / 2, LU_PANEL) : count / 2;
  Index next = first + half, rest = count - half;
  if (!lu_by_halves(a, first, half, pivots, context)) return false;
  Matrix<T> right = a.block(first, next, half, rest),
            corner = a.block(next, next, rows - half, rest);
  trsm(lower_of(a.square(first, half), true), right, right, context);
  multiply<T>({a.block(next, first, rows - half, half), right, corner, corner, -1, 1}, context);
  return lu_by_halves(a, next, rest, pivots, context);
}

// Our panels run on one thread, whereas LAPACK's overlap with the updates.
template <class E>
bool leaves_lu_to_lapack(Index order, const Context& context) {
  bool has_many_threads = context.threads > 2 && order >= 1200;
  return leaves_to_blas<E>(double(order * order) * double(order) / 3, context) ||
         has_many_threads || panel_stride<E>(order) * Index{sizeof(E)} > SCRATCH_BYTES;
}

// P a = L U with partial pivoting. The layout of `a` may change.
template <class E>
Outcome lu(Matrix<E>& a, E* pivots, Context& context) {
  if constexpr (is_lanes<E>) {
    lanes::getrf(a, pivots, context);
  } else {
    bool by_lapack = leaves_lu_to_lapack<E>(a.rows, context);
    if (a.rows > 1 && a.by_columns() != by_lapack) a = in_other_layout(a);
    if (by_lapack) return blas::getrf(a, pivots, context);
    if constexpr (is_real<E>) {
      bool is_regular = a.rows <= small::BLOCK ? small::lu(a, pivots)
                                               : lu_by_halves(a, 0, a.rows, pivots, context);
      if (!is_regular) return failure(Status::zero_pivot);
    }
  }
  return FINE;
}

template <class E>
void apply_pivots(Matrix<E> z, const E* pivots, bool backwards, Context& context) {
  if constexpr (is_lanes<E>) lanes::swap_rows(z, pivots, backwards);
  else swap_rows(z, pivots, backwards, context);
}

// z := a^-1 y. With `transposed`, `factors` is the transpose of what `lu` left.
template <class E>
void lu_solve(Matrix<E> factors, const E* pivots, bool transposed, Matrix<E> y, Matrix<E> z,
              Context& context) {
  if (!transposed) copy(y, z), y = z, apply_pivots(z, pivots, false, context);
  trsm(lower_of(factors, !transposed), y, z, context);
  trsm<E>({factors, false, transposed}, z, z, context);
  if (transposed) apply_pivots(z, pivots, true, context);
}

// z := a^-1 y, from what blas::sytrf left.
template <class E>
void ldl_solve(Matrix<E> factors, const E* pivots, Matrix<E> y, Matrix<E> z, Context& context) {
  Index order = factors.rows;
  const E* subdiagonal = pivots + order;
  copy(y, z);
  swap_rows(z, pivots, false, context);
  trsm(lower_of(factors, true), z, z, context);
  Index group = z.by_columns() ? 16 : z.columns;
  for (Index first = 0; first < z.columns; first += group) {
    const Matrix<E> part = z.some_columns(first, least(group, z.columns - first));
    for (Index i = 0; i < order; i++) {
      if (i + 1 == order || equals(subdiagonal[i], 0)) {
        E divisor = factors(i, i);
        for (Index j = 0; j < part.columns; j++) part(i, j) = part(i, j) / divisor;
        continue;
      }
      // A 2 x 2 block is first divided by its off-diagonal entry, its largest.
      E upper = factors(i, i) / subdiagonal[i], lower = factors(i + 1, i + 1) / subdiagonal[i];
      E divisor = subdiagonal[i] * (upper * lower - number<E>(1));
      for (Index j = 0; j < part.columns; j++) {
        E top = part(i, j) / divisor, bottom = part(i + 1, j) / divisor;
        part(i, j) = lower * top - bottom, part(i + 1, j) = upper * bottom - top;
      }
      i++;
    }
  }
  trsm(lower_of(factors, true).t(), z, z, context);
  swap_rows(z, pivots, true, context);
}

// One triangle of a := that of a^-1. The diagonal has no zero.
template <class E>
void trtri(Triangle<E> a, Context& context) {
  if (!a.lower) a = a.t();
  if (a.rows <= 8) {
    for (Index j = 0; j < a.rows; j++) {
      E diagonal = a.unit ? number<E>(1) : number<E>(1) / a(j, j);
      for (Index i = j + 1; i < a.rows; i++) {
        E sum = a(i, j) * diagonal;
        for (Index p = j + 1; p < i; p++) sum = sum + a(i, p) * a(p, j);
        a(i, j) = a.unit ? -sum : -sum / a(i, i);
      }
      if (!a.unit) a(j, j) = diagonal;
    }
    return;
  }
  // One product and one solve, as in LAPACK. Two products with inverses would be unstable.
  Index half = halfway<E>(a.rows), rest = a.rows - half;
  Matrix<E> below = a.block(half, 0, rest, half);
  trtri(a.square(0, half), context);
  trmm(a.square(0, half).t(), below.t(), below.t(), number<E>(-1), context);
  trsm(a.square(half, rest), below, below, context);
  trtri(a.square(half, rest), context);
}

// The lower triangle of a := L^H L, where L is that triangle. The rest is left undefined.
template <class E>
void lauum(Matrix<E> a, Context& context) {
  if constexpr (!is_lanes<E>) {
    if (leaves_to_blas<E>(double(a.elements()) * double(a.rows) / 6, context)) {
      blas::on_lower_triangle(Routine::lauum, a, context);
      return;
    }
  }
  if (a.rows <= 8) {
    for (Index i = 0; i < a.rows; i++) {
      for (Index j = 0; j <= i; j++) {
        E sum{};
        for (Index p = i; p < a.rows; p++) sum = sum + a(p, i) * a(p, j);
        a(i, j) = sum;
      }
    }
    return;
  }
  Index half = halfway<E>(a.rows), rest = a.rows - half;
  Matrix<E> top = a.square(0, half), below = a.block(half, 0, rest, half);
  lauum(top, context);
  multiply<E>({below.t(), below, top, top, number<E>(1), number<E>(1), {Region::lower, 0}},
              context);
  trmm(lower_of(a.square(half, rest)).t(), below, below, number<E>(1), context);
  lauum(a.square(half, rest), context);
}

// z := U^-1 L^-1 P, where inverting L first saves a third of the operations.
template <class E>
void lu_inverse(Matrix<E> factors, const E* pivots, Matrix<E> z, Context& context) {
  copy_lower(factors, z);
  clear_upper(z);
  for (Index i = 0; i < z.rows; i++) z(i, i) = number<E>(1);
  trtri(lower_of(z, true), context);
  trsm(upper_of(factors), z, z, context);
  apply_pivots(z.t(), pivots, true, context);
}

}  // namespace gmc::GMC_ISA
