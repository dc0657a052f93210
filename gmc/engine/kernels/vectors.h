// Real matrices times contiguous vectors. Each element of the matrix is read once.
#pragma once

#include "elementwise.h"

namespace gmc::GMC_ISA {

constexpr int SWEPT_COLUMNS = VECTOR_BYTES == 64 ? 8 : 4;

// How far on the next columns or rows lie, if so many elements are read that they probably come
// from main memory. From a cache, prefetching would only slow them down.
template <class T>
Index distance_to_prefetch(const Matrix<T>& a, Index elements) {
  constexpr Index CACHED_BYTES = 11'000'000;
  return elements * Index{sizeof(T)} > CACHED_BYTES ? SWEPT_COLUMNS * most(a.down, a.across) : 0;
}

// One pass down N columns of `a`. With ADDS, y += alpha a u. With DOTS, v += alpha a^T x.
template <int N, bool ADDS, bool DOTS, class T>
void sweep(const Matrix<T> a, Index ahead, T alpha, const T* u, T* y, const T* x, T* v) {
  // A lone sum would wait for each addition in turn.
  constexpr int DEPTH = N == 1 ? 4 : 1, W = WIDTH<T>;
  Vector<T> factors[N] = {}, sums[DEPTH][N] = {};
  if constexpr (ADDS) GMC_UNROLL for (int j = 0; j < N; j++) factors[j] = splat(alpha * u[j]);
  auto step = [&](Index i, Index count, Vector<T>(&sum)[N]) __attribute__((always_inline)) {
    Vector<T> total[2] = {}, entries{};
    if (ahead) GMC_UNROLL for (int j = 0; j < N; j++) prefetch(a.data + i + j * a.across, ahead);
    if constexpr (ADDS) total[0] = load(y + i, count);
    if constexpr (DOTS) entries = load(x + i, count);
    GMC_UNROLL for (int j = 0; j < N; j++) {
      Vector<T> column = loaded_once(load(a.data + i + j * a.across, count));
      if constexpr (ADDS) total[j % 2] = multiply_add(column, factors[j], total[j % 2]);
      if constexpr (DOTS) sum[j] = multiply_add(column, entries, sum[j]);
    }
    if constexpr (ADDS) store(y + i, total[0] + total[1], count);
  };
  Index i = 0;
  for (; i + DEPTH * W <= a.rows; i += DEPTH * W) {
    GMC_UNROLL for (int d = 0; d < DEPTH; d++) step(i + d * W, W, sums[d]);
  }
  for (; i < a.rows; i += W) step(i, a.rows - i, sums[0]);
  if constexpr (DOTS) {
    GMC_UNROLL for (int j = 0; j < N; j++) {
      GMC_UNROLL for (int d = 1; d < DEPTH; d++) sums[0][j] += sums[d][j];
      v[j] += alpha * sum_of_lanes<T>(sums[0][j]);
    }
  }
}

template <bool ADDS, bool DOTS, class T>
void sweep_all(Matrix<T> a, Index ahead, T alpha, const T* u, T* y, const T* x, T* v) {
  for (Index j = 0; j < a.columns && a.rows; j += SWEPT_COLUMNS) {
    with_constant<SWEPT_COLUMNS>(a.columns - j, [&](auto n) {
      sweep<n, ADDS, DOTS>(a.some_columns(j, n), ahead, alpha, ADDS ? u + j : u, y, x,
                           DOTS ? v + j : v);
    });
  }
}

// y += alpha a x, on this thread
template <class T>
void add_product(Matrix<T> a, const T* x, T* y, T alpha, Index ahead) {
  bool by_dots = a.across == 1 && (a.down != 1 || a.rows == 1);
  if (by_dots) sweep_all<false, true, T>(a.t(), ahead, alpha, nullptr, nullptr, x, y);
  else sweep_all<true, false, T>(a, ahead, alpha, x, y, nullptr, nullptr);
}

template <class T>
void gemv(Matrix<T> a, const T* x, T* y, T alpha, Context& context) {
  double work = WORK_OF_AN_ELEMENT * double(a.elements());
  share(context, work, a.rows, 16, Load::even, [&](Index first, Index count, Context&) {
    add_product(a.some_rows(first, count), x, y + first, alpha,
                distance_to_prefetch(a, a.elements()));
  });
}

// y += alpha a x, where a is symmetric and stored in full.
template <class T>
void symv(Matrix<T> a, const T* x, T* y, T alpha, Context& context) {
  a = a.t(!a.by_columns());
  Index ahead = distance_to_prefetch(a, a.elements() / 2);
  auto add_columns = [&](Index first, Index count, T* to) {
    for (Index j = first; j < first + count; j += SWEPT_COLUMNS) {
      Index width = least(SWEPT_COLUMNS, first + count - j), below = j + width;
      add_product(a.square(j, width), x + j, to + j, alpha, 0);
      sweep_all<true, true>(a.block(below, j, a.rows - below, width), ahead, alpha, x + j,
                            to + below, x + below, to + j);
    }
  };
  double work = WORK_OF_AN_ELEMENT * double(a.elements()) / 2;
  int threads = threads_for(context, work, a.rows / 16);
  if (threads == 1 || a.rows * Index{sizeof(T)} > SCRATCH_BYTES) return add_columns(0, a.rows, y);
  // Each thread adds to a vector of its own.
  Matrix<T> parts{reinterpret_cast<T*>(context.scratch), a.rows, threads, 1,
                  SCRATCH_BYTES / Index{sizeof(T)}};
  fill(parts, T{0});
  share(context, work, a.rows, 16, Load::falling, [&](Index first, Index count, Context& own) {
    add_columns(first, count, reinterpret_cast<T*>(own.scratch));
  });
  Matrix<T> total = dense(y, a.rows, 1);
  for (int i = 0; i < threads; i++) combine(parts.some_columns(i, 1), total, total, T{1}, T{1});
}

// x := a x, or with SOLVE a^-1 x, on this thread
template <bool SOLVE, class T>
void triangular_vector(const Triangle<T> a, T* x) {
  bool downwards = a.lower == SOLVE, by_columns = a.by_columns();
  Index ahead = (downwards ? 1 : -1) * distance_to_prefetch(a, a.elements() / 2);
  for (Index done = 0; done < a.rows; done += SWEPT_COLUMNS) {
    Index size = least(SWEPT_COLUMNS, a.rows - done);
    Index first = downwards ? done : a.rows - done - size, end = first + size;
    // The rest of these columns, or of these rows: whichever is contiguous.
    Index start = a.lower == by_columns ? end : 0, length = start ? a.rows - end : first;
    auto add_rest = [&] {
      T sign = SOLVE ? -1 : 1;
      if (by_columns)
        add_product(a.block(start, first, length, size), x + first, x + start, sign, ahead);
      else add_product(a.block(first, start, size, length), x + start, x + first, sign, ahead);
    };
    if (by_columns != SOLVE) add_rest();
    for (Index step = 0; step < size; step++) {
      Index i = downwards ? first + step : end - 1 - step;
      T sum = 0, diagonal = a.unit ? 1 : a(i, i);
      for (Index j = a.lower ? first : i + 1; j < (a.lower ? i : end); j++) sum += a(i, j) * x[j];
      x[i] = SOLVE ? (x[i] - sum) / diagonal : diagonal * x[i] + sum;
    }
    if (by_columns == SOLVE) add_rest();
  }
}

// x := a x
template <class T>
void trmv(Triangle<T> a, T* x, Context& context) {
  double work = WORK_OF_AN_ELEMENT * double(a.elements()) / 2;
  if (threads_for(context, work, a.rows / 16) == 1 || a.rows * Index{sizeof(T)} > SCRATCH_BYTES) {
    return triangular_vector<false>(a, x);
  }
  T* old = reinterpret_cast<T*>(context.scratch);
  copy(dense(x, a.rows, 1), dense(old, a.rows, 1));
  Load load = a.lower ? Load::rising : Load::falling;
  share(context, work, a.rows, 16, load, [&](Index first, Index count, Context&) {
    Index start = a.lower ? 0 : first + count, length = a.lower ? first : a.rows - start;
    triangular_vector<false>(a.square(first, count), x + first);
    add_product(a.block(first, start, count, length), old + start, x + first, T{1},
                distance_to_prefetch(a, a.elements() / 2));
  });
}

}  // namespace gmc::GMC_ISA
