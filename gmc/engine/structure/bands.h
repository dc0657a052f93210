// Finding, copying and multiplying bands.
#pragma once

#include "views.h"

namespace gmc::GMC_ISA {

// Rows taken at a time, so that a pass for each diagonal finds them in the cache.
constexpr Index STRIP = 256;

struct Widths {
  Index below = 0, above = 0;
};

template <class E>
bool are_zero(const Strided<E>& a, Index row, Index start, Index stop) {
  if (a.column_step == 1) {
    // Bits that are set in any number. They can only be those of a zero if all numbers are zero.
    using Parts = Vector<Real<E>>;
    Mask<Parts> bits[4] = {};
    for (; start + 4 * WIDTH<E> <= stop; start += 4 * WIDTH<E>) {
      auto parts = reinterpret_cast<const Real<E>*>(&a(row, start));
      GMC_UNROLL for (int v = 0; v < 4; v++) bits[v] |=
          Mask<Parts>(load(parts + v * WIDTH<Real<E>>));
    }
    if (lanes_where(Parts(bits[0] | bits[1] | bits[2] | bits[3]) != Parts{})) return false;
  }
  while (start < stop && is_zero(a(row, start))) start++;
  return start >= stop;
}

// Only what lies outside the band so far is read, and the far corners come first.
template <class E>
Widths widths_of(const Strided<E>& a) {
  Widths widths;
  auto widen = [&](Index i) {
    const Index left = std::min(i - widths.below, a.columns), right = i + widths.above + 1;
    if (!are_zero(a, i, 0, left)) {
      Index j = 0;
      while (j < left && is_zero(a(i, j))) j++;
      widths.below = std::max(widths.below, i - j);
    }
    if (!are_zero(a, i, right, a.columns)) {
      Index j = a.columns - 1;
      while (j >= right && is_zero(a(i, j))) j--;
      widths.above = std::max(widths.above, j - i);
    }
  };
  if (a.rows) widen(a.rows - 1);
  for (Index i = 0; i + 1 < a.rows; i++) widen(i);
  return widths;
}

// Copies the entries within the band, to it or from it.
template <class E>
void transfer(const Banded<E>& x, const Strided<E>& a, bool to_band) {
  // Each row of a strip has cache lines of its own in a wide matrix.
  const Index strip = x.below + x.above < 8 ? STRIP : STRIP / 8, step = a.row_step + a.column_step;
  for (Index top = 0; top < x.rows; top += strip) {
    for (Index k = -x.below; k <= x.above; k++) {
      const Index i = std::max(top, -k), count = std::min({top + strip, x.rows, x.columns - k}) - i;
      if (count <= 0) continue;
      E *inside = &x.at(k, i), *outside = &a(i, i + k);
      if (to_band) {
        for (Index n = 0; n < count; n++) inside[n] = outside[n * step];
      } else {
        for (Index n = 0; n < count; n++) outside[n * step] = inside[n];
      }
    }
  }
}

// z += x y. The rows of both y and z are contiguous, or else their columns.
template <class E>
void multiply(const Banded<E>& x, const Strided<E>& y, const Strided<E>& z) {
  if (y.row_step != 1 || z.row_step != 1) {
    for (Index i = 0; i < x.rows; i++) {
      const Index first = std::max(-x.below, -i), last = std::min(x.above, x.columns - 1 - i);
      add_rows(&z(i, 0), z.columns, [&](auto add) {
        for (Index k = first; k <= last; k++) add(x.at(k, i), &y(i + k, 0));
      });
    }
    return;
  }
  for (Index top = 0; top < x.rows; top += STRIP) {
    for (Index j = 0; j < z.columns; j++) {
      for (Index k = -x.below; k <= x.above; k++) {
        const Index i = std::max(top, -k), stop = std::min({top + STRIP, x.rows, x.columns - k});
        if (i < stop) add_products(&z(i, j), &x.at(k, i), &y(i + k, j), stop - i);
      }
    }
  }
}

// z += x y, where z is as wide as the product.
template <class E>
void multiply(const Banded<E>& x, const Banded<E>& y, const Banded<E>& z) {
  for (Index top = 0; top < x.rows; top += STRIP) {
    for (Index p = -x.below; p <= x.above; p++) {
      for (Index q = -y.below; q <= y.above; q++) {
        const Index i = std::max({top, -p, -p - q});
        const Index stop = std::min({top + STRIP, x.rows, x.columns - p, y.columns - p - q});
        if (i < stop) add_products(&z.at(p + q, i), &x.at(p, i), &y.at(q, i + p), stop - i);
      }
    }
  }
}

}  // namespace gmc::GMC_ISA
