// Kernels that touch each element once. The result may be the operand itself.
#pragma once

#include "threads.h"

namespace gmc::GMC_ISA {

// Calls visit(i, j, vector, count) with the entries of `x` from (i, j) downwards.
template <class E, class Visit>
GMC_INLINE void down_columns(const Matrix<E> x, Visit visit) {
  constexpr Index W = WIDTH<E>;
  if (x.down == 1 || x.rows == 1 || (W == 1 && x.rows < 32)) {
    for (Index j = 0; j < x.columns; j++) {
      Index i = 0;
      for (; i + W <= x.rows; i += W) visit(i, j, load(&x(i, j)), W);
      if (i < x.rows) visit(i, j, load(&x(i, j), x.rows - i), x.rows - i);
    }
    return;
  }
  // The rows of a strip stay in cache while they are read across.
  constexpr Index STRIP = 32;
  for (Index top = 0; top < x.rows; top += STRIP) {
    for (Index j = 0; j < x.columns; j += W) {
      for (Index i = top; i < least(top + STRIP, x.rows); i += W) {
        Index height = least(W, x.rows - i), width = least(W, x.columns - j);
        Vector<E> block[W];
        if (height == W && width == W) {
          GMC_UNROLL for (int r = 0; r < W; r++) block[r] = load(&x(i + r, j));
          transpose(block);
          GMC_UNROLL for (int c = 0; c < W; c++) visit(i, j + c, block[c], W);
        } else {
          GMC_UNROLL for (int r = 0; r < W; r++) {
            block[r] = load(&x(i + least(r, height - 1), j), width);
          }
          transpose(block);
          for (int c = 0; c < width; c++) visit(i, j + c, block[c], height);
        }
      }
    }
  }
}

template <class E>
bool same_layout(const Matrix<E>& a, const Matrix<E>& b) {
  return (a.down == 1 && b.down == 1) || (a.across == 1 && b.across == 1);
}

template <class E>
bool is_one_run(const Matrix<E>& a) {
  return !a || (a.down == 1 && (a.across == a.rows || a.columns == 1));
}

// Turns `z` so that its columns are contiguous, and the others with it. If all are then one run
// of memory, they become one column.
template <class E, class... Others>
GMC_INLINE void straighten(Matrix<E>& z, Others&... others) {
  if (!z.by_columns()) z = z.t(), ((others = others.t()), ...);
  if (is_one_run(z) && (is_one_run(others) && ...)) {
    z = dense(z.data, z.elements(), 1), ((others = dense(others.data, z.rows, 1)), ...);
  }
}

// z := function(x)
template <class E, class Function>
GMC_INLINE void map(Matrix<E> x, Matrix<E> z, Function function) {
  straighten(z, x);
  down_columns(x, [z, function](Index i, Index j, Vector<E> v, Index count) {
    store(z.data + i + j * z.across, function(v), count);
  });
}

template <class E>
void copy(Matrix<E> x, Matrix<E> z) {
  if (x.data != z.data) map(x, z, [](Vector<E> v) { return v; });
}

template <class E>
void scale(Matrix<E> x, Matrix<E> z, E alpha) {
  if (equals(alpha, 1)) return copy(x, z);
  map(x, z, [factor = splat(alpha)](Vector<E> v) { return factor * v; });
}

template <class E>
void fill(Matrix<E> z, E value) {
  straighten(z);
  for (Index j = 0; j < z.columns; j++) {
    for (Index i = 0; i < z.rows; i += WIDTH<E>) store(&z(i, j), splat(value), z.rows - i);
  }
}

// z := alpha x + beta addend, where the addend may be absent, or z itself.
template <class E>
void combine(Matrix<E> x, Matrix<E> addend, Matrix<E> z, E alpha, E beta) {
  if (!addend) return scale(x, z, alpha);
  if (!same_layout(addend, z)) copy(addend, z), addend = z;
  straighten(z, x, addend);
  auto add = [&](auto sum) {
    down_columns(x, [z, addend, sum](Index i, Index j, Vector<E> v, Index count) {
      Vector<E> old = load(addend.data + i + j * addend.across, count);
      store(z.data + i + j * z.across, sum(v, old), count);
    });
  };
  if constexpr (is_complex<E>) {
    // A complex product with 1 would turn an infinite part into NaN.
    auto times = [](E factor, E v) {
      return equals(factor, 1) ? v : equals(factor, -1) ? -v : factor * v;
    };
    add([=](E v, E old) { return times(alpha, v) + times(beta, old); });
  } else {
    // Both products are rounded, so that s x - s x is zero.
    add([a = splat(alpha), b = splat(beta)](Vector<E> v, Vector<E> old) {
      return a * v + b * old;
    });
  }
}

// z := alpha diag(d) y, or with `divides` diag(d)^-1 y
template <class E>
void scale_rows(const E* d, bool divides, Matrix<E> y, Matrix<E> z, E alpha) {
  bool along = !z.by_columns(), is_plain = equals(alpha, 1);
  y = y.t(along), z = z.t(along);
  down_columns(y, [=](Index i, Index j, Vector<E> v, Index count) {
    Vector<E> factor = along ? splat(d[j]) : load(d + i, count);
    v = divides ? v / factor : v * factor;
    store(z.data + i + j * z.across, is_plain ? v : splat(alpha) * v, count);
  });
}

// Sets the part strictly above the diagonal to zero.
template <class E>
void clear_upper(Matrix<E> a) {
  const bool by_columns = a.by_columns();
  for (Index j = 1; j < a.rows; j++) {
    E* run = by_columns ? &a(0, j) : &a(j - 1, j);
    Index size = by_columns ? j : a.rows - j;
    for (Index i = 0; i < size; i += WIDTH<E>) store(run + i, Vector<E>{}, size - i);
  }
}

// The lower triangle, and a little more.
template <class E>
void copy_lower(Matrix<E> x, Matrix<E> z) {
  for (Index j = 0; j < x.rows; j += 32) {
    Index width = least(32, x.rows - j);
    if (x.by_columns()) copy(x.block(j, j, x.rows - j, width), z.block(j, j, x.rows - j, width));
    else copy(x.block(j, 0, width, j + width), z.block(j, 0, width, j + width));
  }
}

// Fills the upper triangle from the lower.
template <class E>
void mirror(Matrix<E> a, bool conjugated) {
  constexpr Index BLOCK = is_real<E> ? 8 : 16;
  for (Index j = 0; j < a.rows; j += BLOCK) {
    Index width = least(BLOCK, a.rows - j);
    auto reflect = [=](auto v) { return conjugated ? conjugate(v) : v; };
    for (Index c = j; c < j + width; c++) {
      for (Index i = j; i < c; i++) a(i, c) = reflect(a(c, i));
      if constexpr (is_complex<E>) a(c, c).imaginary = conjugated ? 0 : a(c, c).imaginary;
    }
    if (j) map(a.block(j, 0, width, j).t(), a.block(0, j, j, width), reflect);
  }
}

// Changes the layout of a square in its own memory.
template <class E>
Matrix<E> in_other_layout(Matrix<E> a) {
  constexpr Index BLOCK = 16;
  E memory[BLOCK * BLOCK];
  for (Index j = 0; j < a.rows; j += BLOCK) {
    for (Index i = j; i < a.rows; i += BLOCK) {
      Index height = least(BLOCK, a.rows - i), width = least(BLOCK, a.rows - j);
      Matrix<E> below = a.block(i, j, height, width), above = a.block(j, i, width, height);
      Matrix<E> kept = dense(memory, height, width, a.by_columns());
      copy(below, kept);
      if (i != j) copy(above.t(), below);
      copy(kept.t(), above);
    }
  }
  return a.t();
}

// Pivots are held as elements, so that they travel like any other operand.
template <class E>
Index row_number(E pivot) {
  if constexpr (is_complex<E>) return Index(pivot.real);
  else return Index(pivot);
}

template <class E>
GMC_INLINE void swap_runs(E* a, E* b, Index size) {
  for (Index j = 0; j < size && a != b; j += WIDTH<E>) {
    Vector<E> first = load(a + j, size - j), second = load(b + j, size - j);
    store(a + j, second, size - j), store(b + j, first, size - j);
  }
}

// Swaps row i with row pivots[i], for each i in turn.
template <class E>
void swap_rows(Matrix<E> z, const E* pivots, bool backwards, Context& context) {
  double work = 2 * WORK_OF_AN_ELEMENT * double(z.elements());
  share(context, work, z.columns, 16, Load::even, [&](Index first, Index count, Context&) {
    // A few columns at a time stay in the nearest cache.
    Index group = z.by_columns() ? 4 : count;
    for (Index j = first; j < first + count; j += group) {
      const Matrix<E> part = z.some_columns(j, least(group, first + count - j));
      for (Index step = 0; step < part.rows; step++) {
        Index i = backwards ? part.rows - 1 - step : step, other = row_number(pivots[i]);
        if (part.across == 1) swap_runs(&part(i, 0), &part(other, 0), part.columns);
        else
          for (Index c = 0; c < part.columns; c++) exchange(part(i, c), part(other, c));
      }
    }
  });
}

// z := p y, where p is a permutation matrix.
template <class E>
Outcome permute(Matrix<E> p, Matrix<E> y, Matrix<E> z) {
  Heap<Index> source(p.rows);
  if (!source.data) return failure(Status::no_memory);
  for (Index i = 0; i < p.rows; i++) source.data[i] = i;
  Matrix<E> stored = p.t(!p.by_columns());
  for (Index j = 0; j < p.rows; j++) {
    Index i = 0;
    if constexpr (is_real<E>) {
      while (i + WIDTH<E> < p.rows && equals(load(&stored(i, j)), 0)) i += WIDTH<E>;
    }
    while (i + 1 < p.rows && !(magnitude(stored(i, j)) > 0.5)) i++;
    source.data[p.by_columns() ? i : j] = p.by_columns() ? j : i;
  }
  if (y.by_columns()) {
    for (Index j = 0; j < y.columns; j++) {
      for (Index i = 0; i < y.rows; i++) z(i, j) = y(source.data[i], j);
    }
  } else {
    for (Index i = 0; i < y.rows; i++) copy(y.some_rows(source.data[i], 1), z.some_rows(i, 1));
  }
  return FINE;
}

}  // namespace gmc::GMC_ISA
