// Dense, band and sparse matrices as the loops in this folder see them, and their inner loops.
#pragma once

#include <algorithm>

#include "../kernels/complex.h"

namespace gmc::GMC_ISA {

template <class E>
struct Strided {
  E* data;
  Index rows, columns, row_step, column_step;

  E& operator()(Index i, Index j) const { return data[i * row_step + j * column_step]; }
};

// Entry (i, j) is diagonals(below + j - i, min(i, j)). Each diagonal is contiguous.
template <class E>
struct Banded {
  Strided<E> diagonals;
  Index rows, columns, below, above;

  // The entry in row i of the diagonal at `offset`.
  E& at(Index offset, Index i) const {
    return diagonals.data[(below + offset) * diagonals.row_step + i + std::min<Index>(offset, 0)];
  }
};

// Compressed rows. Nothing is known of `starts` and `indices` until they are read.
template <class E, class I>
struct Compressed {
  const E* values;
  const I *indices, *starts;
  Index rows, columns, stored;

  // Calls visit(column, value) for each entry of a row. Returns false on a corrupt index.
  template <class Visit>
  GMC_INLINE bool each(Index row, Visit visit) const {
    const Index start = starts[row], stop = starts[row + 1];
    if (start < 0 || stop > stored) return false;
    for (Index at = start; at < stop; at++) {
      const Index column = indices[at];
      if (std::uint64_t(column) >= std::uint64_t(columns)) return false;
      visit(column, values[at]);
    }
    return true;
  }
};

template <class E>
GMC_INLINE bool is_zero(E x) {
  return x == E{};
}

// z += x y, entry by entry.
template <class E>
GMC_INLINE void add_products(E* z, const E* x, const E* y, Index count) {
  Index i = 0;
  for (; i + WIDTH<E> <= count; i += WIDTH<E>)
    store(z + i, load(z + i) + load(x + i) * load(y + i));
  for (; i < count; i++) z[i] = z[i] + x[i] * y[i];
}

// out += a sum of multiples of rows, from column `at` on. `terms(add)` calls add(factor, row) for
// each. The sums stay in registers, as many at a time as the remaining columns fill.
template <class E, int VECTORS = 8, class Terms>
GMC_INLINE void add_rows(E* out, Index columns, Terms terms, Index at = 0) {
  if constexpr (VECTORS > 0) {
    for (; at + VECTORS * WIDTH<E> <= columns; at += VECTORS * WIDTH<E>) {
      Vector<E> sums[VECTORS];
      GMC_UNROLL for (int v = 0; v < VECTORS; v++) sums[v] = load(out + at + v * WIDTH<E>);
      terms([&](E factor, const E* row) {
        GMC_UNROLL for (int v = 0; v < VECTORS; v++) {
          sums[v] = sums[v] + load(row + at + v * WIDTH<E>) * splat(factor);
        }
      });
      GMC_UNROLL for (int v = 0; v < VECTORS; v++) store(out + at + v * WIDTH<E>, sums[v]);
    }
    add_rows<E, VECTORS / 4>(out, columns, terms, at);
  } else {
    for (; at < columns; at++) {
      E sum = out[at];
      terms([&](E factor, const E* row) { sum = sum + row[at] * factor; });
      out[at] = sum;
    }
  }
}

// row /= divisor
template <class E>
GMC_INLINE void divide(E* row, Index count, E divisor) {
  Index i = 0;
  if constexpr (is_real<E>) {
    for (; i + WIDTH<E> <= count; i += WIDTH<E>) store(row + i, load(row + i) / divisor);
  }
  for (; i < count; i++) row[i] = row[i] / divisor;
}

}  // namespace gmc::GMC_ISA
