// Kernels for small real matrices whose columns, or rows, are padded to whole, aligned vectors.
// They need no masks, so a load gets its value straight from the store before it. Nothing that is
// in the padding, such as the NaN of 0 times infinity, ever reaches an entry.
//
// Columns are contiguous unless stated, and a kernel returns false at a doubt.
#pragma once

#include "small.h"

namespace gmc::GMC_ISA::padded {

// The most that one call holds in registers.
constexpr int VECTORS = 2, LINES = VECTOR_BYTES == 64 ? 12 : 4;

template <class T>
struct Call {
  // If it is null, the instruction's ordinary kernel runs.
  bool (*kernel)(const Call&, Context&);
  Operands<T> o;
  // Its meaning is the kernel's.
  Index option;
  // Null unless the instruction's kernel or its variable multipliers are needed.
  const Instruction* in;
};

// Only one side has padding.
template <bool INTO_PADDING, class T>
GMC_INLINE void copy_across(const Matrix<T> x, const Matrix<T> z) {
  for (Index j = 0; j < z.columns; j++) {
    for (Index i = 0; i < z.rows; i += WIDTH<T>) {
      const T* from = x.data + i + j * x.across;
      if constexpr (INTO_PADDING) store(z.data + i + j * z.across, load(from, z.rows - i));
      else store(z.data + i + j * z.across, load(from), z.rows - i);
    }
  }
}

// z := function(x, addend, i, j), a vector at a time. All three are whole matrices of one shape.
template <class T, class Function>
GMC_INLINE bool map(const Operands<T>& o, Function function) {
  const T *x = o.x.data, *addend = o.addend ? o.addend.data : x;
  const Matrix<T> z = o.z;
  for (Index j = 0, at = 0; j < z.columns; j++) {
    for (Index i = 0; i < z.rows; i += WIDTH<T>, at += WIDTH<T>) {
      store(z.data + at, function(load(x + at), load(addend + at), i, j));
    }
  }
  return true;
}

template <class T>
bool copy(const Call<T>& c, Context&) {
  return map(c.o, [](auto v, auto, Index, Index) { return v; });
}

template <class T>
bool fill(const Call<T>& c, Context&) {
  return map(c.o, [a = splat(c.o.alpha)](auto, auto, Index, Index) { return a; });
}

template <class T>
bool combine(const Call<T>& c, Context&) {
  return map(c.o, [a = c.o.alpha, b = c.o.beta, adds = bool(c.o.addend)](
                      auto v, auto old, Index, Index) { return adds ? a * v + b * old : a * v; });
}

// By the entries of y. The option says that z has the columns of the matrix, and not its rows.
template <bool DIVIDES, class T>
bool scale_rows(const Call<T>& c, Context&) {
  return map(
      c.o, [a = c.o.alpha, d = c.o.y.data, by_columns = c.option](auto v, auto, Index i, Index j) {
        Vector<T> factor = by_columns ? load(d + i) : splat(d[j]);
        return a * (DIVIDES ? v / factor : v * factor);
      });
}

// z := beta x + alpha diag(y), where y is all ones if it is absent
template <class T>
bool add_diagonal(const Call<T>& c, Context&) {
  return map(c.o, [a = c.o.alpha, b = c.o.beta, d = c.o.y.data](auto v, auto, Index i, Index j) {
    return lane_numbers<T>() == Integer<T>(j - i) ? b * v + (d ? a * d[j] : a) : b * v;
  });
}

// The lower triangle of x, and above it the addend.
template <class T>
bool join_triangles(const Call<T>& c, Context&) {
  return map(c.o, [](auto below, auto above, Index i, Index j) {
    return lane_numbers<T>() < Integer<T>(j - i) ? above : below;
  });
}

// z := x, where the rows of x are contiguous. The first N columns of each block are written.
template <int N, class T>
bool turn(const Call<T>& c, Context&) {
  constexpr int W = WIDTH<T>;
  const Matrix<T> x = c.o.x, z = c.o.z;
  for (Index j = 0; j < z.columns; j += W) {
    for (Index i = 0; i < z.rows; i += W) {
      Vector<T> block[W];
      GMC_UNROLL for (int r = 0; r < W; r++) block[r] = load(x.data + (i + r) * x.down + j);
      transpose(block);
      GMC_UNROLL for (int n = 0; n < N; n++) store(z.data + i + (j + n) * z.across, block[n]);
    }
  }
  return true;
}

// z := alpha x y + beta addend, where z has M vectors in each of N columns. y may lie in any way.
template <int M, int N, class T>
bool multiply(const Call<T>& c, Context&) {
  constexpr int W = WIDTH<T>;
  const Operands<T>& o = c.o;
  const Index step = o.x.across, down = o.y.down, across = o.y.across, next = o.z.across;
  const T *x = o.x.data, *y = o.y.data, *addend = o.addend.data;
  Vector<T> sums[N][M] = {};
  for (Index p = 0, depth = o.x.columns; p < depth; p++) {
    Vector<T> column[M];
    GMC_UNROLL for (int r = 0; r < M; r++) column[r] = load(x + p * step + r * W);
    add_outer_product(sums, column, y + p * down, across);
  }
  const Vector<T> alpha = splat(o.alpha), beta = splat(o.beta);
  T* z = o.z.data;
  auto finish = [&](bool adds) __attribute__((always_inline)) {
    GMC_UNROLL for (int n = 0; n < N; n++) {
      GMC_UNROLL for (int r = 0; r < M; r++) {
        Vector<T> v = sums[n][r] * alpha;
        store(z + n * next + r * W,
              adds ? multiply_add(load(addend + n * next + r * W), beta, v) : v);
      }
    }
  };
  if (addend) finish(true);
  else finish(false);
  return true;
}

// The same for a z of one entry, where x may lie in any way too.
template <class T>
bool dot(const Call<T>& c, Context&) {
  const Operands<T>& o = c.o;
  T sum = 0;
  for (Index p = 0; p < o.x.columns; p++) sum = multiply_add(o.x(0, p), o.y(p, 0), sum);
  sum *= o.alpha;
  store(o.z.data, splat(o.addend ? multiply_add(*o.addend.data, o.beta, sum) : sum));
  return true;
}

// N rows of z := x^-1 y, from the option on. x is lower triangular and may lie in any way, and the
// rows of y and z are contiguous. y may be z.
template <int N, bool UNIT, class T>
bool solve(const Call<T>& c, Context&) {
  const Index first = c.option;
  const Matrix<T> x = c.o.x.some_rows(first, N), y = c.o.y, z = c.o.z;
  T reciprocals[N];
  GMC_UNROLL for (int r = 0; r < N; r++) {
    T entry = UNIT ? 1 : x(r, first + r);
    if (is_extreme(entry)) return false;
    reciprocals[r] = reciprocal_of(entry);
  }
  for (Index j = 0; j < z.columns; j += WIDTH<T>) {
    Vector<T> rest[N];
    GMC_UNROLL for (int r = 0; r < N; r++) rest[r] = load(y.data + (first + r) * y.down + j);
    for (Index p = 0; p < first; p++) {
      Vector<T> known = -load(z.data + p * z.down + j);
      GMC_UNROLL for (int r = 0; r < N; r++) rest[r] = add_multiple(known, x(r, p), rest[r]);
    }
    GMC_UNROLL for (int r = 0; r < N; r++) {
      Vector<T> v = rest[r] * reciprocals[r];
      store(z.data + (first + r) * z.down + j, v);
      GMC_UNROLL for (int later = r + 1; later < N; later++) {
        rest[later] = add_multiple(-v, x(later, first + r), rest[later]);
      }
    }
  }
  return true;
}

// Both may lie in any way.
template <int N, class T>
bool cholesky(const Call<T>& c, Context& context) {
  return !failed(small::cholesky<N, T, T>(c.o.x, c.o.z, nullptr, context));
}

}  // namespace gmc::GMC_ISA::padded
