// Cholesky, LU and substitution for narrow bands, where LAPACK's calls to BLAS for each column cost
// far more than the arithmetic. The factors are LAPACK's, in its storage.
#pragma once

#include "views.h"

namespace gmc::GMC_ISA {

// A square matrix of which only the band exists.
template <class E>
struct Packed {
  E* first;
  Index order, below, above;

  E& operator()(Index i, Index j) const { return first[i + j * (below + above)]; }
};

template <class E>
GMC_INLINE E from_real(Real<E> x) {
  if constexpr (is_complex<E>) return {x, 0};
  else return x;
}

// The lower band of a := L, with a = L L^H. Returns 0, or 1 + the column that fails.
template <class E>
Index cholesky(const Packed<E>& a) {
  for (Index j = 0; j < a.order; j++) {
    E* column = &a(j, j);
    const Real<E> pivot = real_part(column[0]);
    if (pivot <= 0) return j + 1;
    const Index count = std::min(a.below, a.order - 1 - j);
    const Real<E> root = square_root(pivot), reciprocal = 1 / root;
    // The next pivot need not wait for the root.
    for (Index k = 1; k <= count; k++) {
      const E factor = conjugate(column[k] / from_real<E>(pivot));
      E* target = &a(j, j + k);
      for (Index i = k; i <= count; i++) target[i] = target[i] - column[i] * factor;
    }
    column[0] = from_real<E>(root);
    for (Index i = 1; i <= count; i++) column[i] = column[i] * reciprocal;
  }
  return 0;
}

// With partial pivoting. `a.above` includes the room that swaps need. Returns as above.
template <class E>
Index lu(const Packed<E>& a, std::int32_t* swaps) {
  for (Index j = 0, last = 0; j < a.order; j++) {
    E* column = &a(j, j);
    const Index count = std::min(a.below, a.order - 1 - j);
    Index best = 0;
    for (Index i = 1; i <= count; i++) {
      // A NaN wins, so that it is not taken for a column of zeros.
      if (!(size_of(column[i]) <= size_of(column[best])) && column[best] == column[best]) best = i;
    }
    swaps[j] = std::int32_t(j + best);
    if (is_zero(column[best])) return j + 1;
    last = std::max(last, std::min(j + best + a.above - a.below, a.order - 1));
    if (best) {
      for (Index k = j; k <= last; k++) std::swap(a(j, k), a(j + best, k));
    }
    for (Index i = 1; i <= count; i++) column[i] = column[i] / column[0];
    for (Index k = j + 1; k <= last; k++) {
      E* target = &a(j, k);
      const E factor = target[0];
      for (Index i = 1; i <= count; i++) target[i] = target[i] - column[i] * factor;
    }
  }
  return 0;
}

// y := t^-1 y, where t is the lower or upper triangle of a, or its transpose. y is stored by rows.
template <class E>
void substitute(const Packed<E>& a, bool lower, bool transposed, const Strided<E>& y) {
  const Index width = lower ? a.below : a.above, direction = lower != transposed ? 1 : -1;
  const Index step = -direction * (transposed ? 1 : a.below + a.above);
  const Index back = -direction * y.row_step;
  E latest{};
  for (Index done = 0, i = direction > 0 ? 0 : a.order - 1; done < a.order;
       done++, i += direction) {
    const Index count = std::min(width, done);
    const E* diagonal = &a(i, i);
    E* row = &y(i, 0);
    if (y.columns == 1) {
      // The entry that was just solved for comes last, and from a register.
      E sum = *row;
      for (Index k = count; k > 1; k--) sum = sum - diagonal[k * step] * row[k * back];
      if (count) sum = sum - diagonal[step] * latest;
      *row = latest = sum / *diagonal;
    } else {
      add_rows(row, y.columns, [&](auto add) {
        for (Index k = count; k > 0; k--) add(-diagonal[k * step], row + k * back);
      });
      divide(row, y.columns, *diagonal);
    }
  }
}

// y := L^-1 y or L^-T y, for LU's multipliers with the swaps between them. False on a bad swap.
template <class E>
bool eliminate(const Packed<E>& a, const std::int32_t* swaps, bool transposed,
               const Strided<E>& y) {
  for (Index done = 0; done < a.order; done++) {
    const Index j = transposed ? a.order - 1 - done : done, other = swaps[j];
    if (other < j || other >= a.order) return false;
    const Index count = std::min(a.below, a.order - 1 - j);
    const E* column = &a(j, j);
    E* row = &y(j, 0);
    if (transposed) {
      add_rows(row, y.columns, [&](auto add) {
        for (Index i = count; i > 0; i--) add(-column[i], row + i * y.row_step);
      });
    }
    if (other != j) std::swap_ranges(row, row + y.columns, &y(other, 0));
    for (Index i = 1; !transposed && i <= count; i++) {
      add_rows(row + i * y.row_step, y.columns, [&](auto add) { add(-column[i], row); });
    }
  }
  return true;
}

}  // namespace gmc::GMC_ISA
