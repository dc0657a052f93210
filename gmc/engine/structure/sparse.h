// Loops over compressed rows. Each returns false on a corrupt index.
#pragma once

#include "bands.h"

namespace gmc::GMC_ISA {

template <class E, class I>
bool find_widths(const Compressed<E, I>& x, Widths& found) {
  Index below = 0, above = 0;
  for (Index i = 0; i < x.rows; i++) {
    const bool is_sound = x.each(i, [&](Index j, const E& value) {
      if (std::uint64_t(j - i + below) <= std::uint64_t(below + above) || is_zero(value)) return;
      below = std::max(below, i - j);
      above = std::max(above, j - i);
    });
    if (!is_sound) return false;
  }
  found = {below, above};
  return true;
}

// band += x, but for the entries outside it. `fits` is cleared if one of those is not zero.
template <class E, class I>
bool scatter(const Compressed<E, I> x, const Banded<E> band, bool& fits) {
  for (Index i = 0; i < x.rows; i++) {
    const bool is_sound = x.each(i, [&](Index j, E value) {
      const Index k = j - i;
      if (-band.below <= k && k <= band.above) band.at(k, i) = band.at(k, i) + value;
      else fits &= is_zero(value);
    });
    if (!is_sound) return false;
  }
  return true;
}

// z += x y or x^T y, for a sparse y. The rows of z are contiguous.
template <class E, class I>
bool multiply(const Compressed<E, I>& x, bool transposed, const Compressed<E, I>& y,
              const Strided<E>& z) {
  bool is_sound = true;
  for (Index i = 0; i < x.rows && is_sound; i++) {
    const bool is_row_sound = x.each(i, [&](Index k, E factor) {
      E* row = &z(transposed ? k : i, 0);
      is_sound &=
          y.each(transposed ? i : k, [&](Index j, E value) { row[j] = row[j] + factor * value; });
    });
    is_sound &= is_row_sound;
  }
  return is_sound;
}

// y := t^-1 y or t^-T y, where t has `diagonal` and x's entries on one side of it.
template <class E, class I>
bool substitute(const Compressed<E, I>& x, const E* diagonal, bool lower, bool transposed,
                const Strided<E>& y) {
  bool is_sound = true;
  for (Index done = 0; done < x.rows && is_sound; done++) {
    const Index i = lower != transposed ? done : x.rows - 1 - done;
    auto each_term = [&](auto visit) {
      is_sound &= x.each(i, [&](Index j, E value) {
        if (lower ? j < i : j > i) visit(-value, &y(j, 0));
      });
    };
    if (!transposed) add_rows(&y(i, 0), y.columns, each_term);
    divide(&y(i, 0), y.columns, diagonal[i]);
    if (transposed) {
      each_term([&](E factor, E* row) {
        add_rows(row, y.columns, [&](auto add) { add(factor, &y(i, 0)); });
      });
    }
  }
  return is_sound;
}

}  // namespace gmc::GMC_ISA
