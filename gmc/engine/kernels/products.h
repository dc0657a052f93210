// General and triangular products and solves, for every kind of element. This is where the choice
// between our tiles and BLAS is made.
#pragma once

#include "blas.h"
#include "lanes.h"
#include "small.h"
#include "vectors.h"

namespace gmc::GMC_ISA {

// Below this many multiplications, entering BLAS takes longer than any of our kernels.
constexpr double TINY_WORK = 4096;

// BLAS has kernels for vectors that the portable build does not know, and threads that it may not
// lend.
template <class E>
bool leaves_to_blas(double work, const Context& context) {
  if (!is_real<E>) return true;
  if (context.own_kernels_only || work <= TINY_WORK) return false;
  return VECTOR_BYTES < 32 || (context.threads > 1 && !context.blas->run_on_threads);
}

// z := alpha x inner y + beta addend, where the addend may be absent or z itself.
template <class E>
struct Product {
  Matrix<E> x, y, addend, z;
  E alpha, beta;
  Region region = {Region::all, 0};
  Scaling<E> inner = {};

  Product t() const { return {y.t(), x.t(), addend.t(), z.t(), alpha, beta, region.t(), inner}; }
  Product some_rows(Index i, Index count) const {
    return {x.some_rows(i, count), y,     addend.some_rows(i, count),
            z.some_rows(i, count), alpha, beta,
            region.from(i, 0),     inner};
  }
  double work() const { return double(z.elements()) * double(x.columns); }
  bool is_scaled() const { return inner.entries; }
};

// An estimate, in vector multiplications, of x y with x as the packed operand.
template <class T>
double cost_when_packing(const Matrix<T>& x, Index columns, bool result_by_columns) {
  double vectors = double(divide_up(x.rows, WIDTH<T>)), depth = double(x.columns);
  double packing = x.down == 1 ? 6 : 8;
  double storing = result_by_columns ? 0 : 6 * double(divide_up(x.columns, PRODUCT_DEPTH));
  return vectors * (depth * (double(columns) + packing) + double(columns) * storing);
}

// BLAS's product is the faster if every size is large. Its threads share their packed blocks and
// ours do not, so with many of them that point comes sooner.
template <class E>
bool leaves_product_to_blas(const Matrix<E>& x, const Matrix<E>& y, bool is_whole,
                            const Context& context) {
  Index large = context.threads > 2 ? 200 : VECTOR_BYTES < 64 ? 400 : 1300;
  bool is_large = is_whole && least(least(x.rows, x.columns), y.columns) >= large;
  return (is_large && !context.own_kernels_only) ||
         leaves_to_blas<E>(double(x.elements()) * double(y.columns), context);
}

// The layout in which x y is quickest to compute.
template <class E>
bool is_best_by_columns(const Matrix<E>& x, const Matrix<E>& y, const Context& context) {
  if constexpr (is_real<E>) {
    if (small::fits(x, y)) {
      return small::cost_by_columns(x, y.columns) <= small::cost_by_columns(y.t(), x.rows);
    }
    if (x.columns > 1 && !leaves_product_to_blas(x, y, true, context)) {
      return cost_when_packing(x, y.columns, true) <= cost_when_packing(y.t(), x.rows, true);
    }
  }
  return x.rows >= y.columns;
}

// For contiguous vectors longer than a register, where writing z in order is all that counts.
template <class T>
void outer_product(Product<T> p, Context& context) {
  if (!p.z.by_columns()) p = p.t();
  share(context, WORK_OF_AN_ELEMENT * p.work(), p.z.columns, 8, Load::even,
        [&](Index first, Index count, Context&) {
          for (Index j = first; j < first + count; j++) {
            const T* from = p.x.data;
            T *to = &p.z(0, j), factor = p.alpha * p.y(0, j);
            Index rows = p.z.rows, i = before_alignment(to);
            store(to, factor * load(from));
            for (; i + WIDTH<T> <= rows; i += WIDTH<T>) store(to + i, factor * load(from + i));
            store(to + rows - WIDTH<T>, factor * load(from + rows - WIDTH<T>));
          }
        });
}

template <class T>
void multiply_in_tiles(const Product<T>& p, Context& context) {
  Index room = packed_elements<T>(context), k = p.x.columns, m = p.z.rows;
  Index deepest = most(PRODUCT_DEPTH, least(MOST_DEPTH, room / round_up(m, TILE_ROWS<T>)));
  Index depth = even_part(k, deepest, 8);
  Index height = even_part(m, room / depth / TILE_ROWS<T> * TILE_ROWS<T>, TILE_ROWS<T>);
  for (Index first = 0; first < k; first += depth) {
    Index count = least(depth, k - first);
    for (Index i = 0; i < m; i += height) {
      Product<T> part = p.some_rows(i, least(height, m - i));
      Packed<T> packed = pack(part.x.some_columns(first, count), p.inner.from(first), context);
      Target<T> target{first ? part.z : part.addend, part.z, p.alpha, first ? 1 : p.beta};
      multiply_packed(packed, p.y.some_rows(first, count), target, part.region, context);
    }
  }
}

template <class E>
void multiply_by_blas(Product<E> p, Context& context) {
  bool is_whole = p.region.part == Region::all || p.z.rows <= 96;
  E beta = p.addend ? p.beta : E{};
  if (p.addend) copy(p.addend, p.z), p.addend = p.z;
  if (p.region.part == Region::lower && p.x.data == p.y.data && p.x.down == p.y.across &&
      p.x.across == p.y.down) {
    return blas::syrk(p.x, p.z, p.alpha, beta, context);
  }
  if (is_whole) return blas::multiply(p.x, p.y, p.z, p.alpha, beta, context);
  // Stock BLAS has no product that fills one triangle, so the diagonal is halved down.
  Index half = round_up(p.z.rows / 2, 16), rest = p.z.rows - half;
  auto part = [&](Index i, Index j, Index rows, Index columns) {
    multiply_by_blas<E>({p.x.some_rows(i, rows),
                         p.y.some_columns(j, columns),
                         p.addend.block(i, j, rows, columns),
                         p.z.block(i, j, rows, columns),
                         p.alpha,
                         p.beta,
                         {i == j ? Region::lower : Region::all, 0}},
                        context);
  };
  part(0, 0, half, half), part(half, 0, rest, half), part(half, half, rest, rest);
}

// `region` is all or the lower triangle. An addend's beta is not zero. Only real products whose
// sizes all exceed 1 are scaled.
template <class E>
void multiply(Product<E> p, Context& context) {
  if constexpr (is_real<E>) {
    if (small::fits(p.x, p.y) && !p.is_scaled()) {
      return small::multiply<E>({p.x, p.y, p.addend, p.z, p.alpha, p.beta},
                                p.region.part == Region::lower, context);
    }
  }
  if constexpr (is_lanes<E>) {
    lanes::multiply<E>({p.x, p.y, p.addend, p.z, p.alpha, p.beta}, p.region.part == Region::lower,
                       context);
  } else {
    if (!p.is_scaled() && leaves_product_to_blas(p.x, p.y, p.region.part == Region::all, context)) {
      return multiply_by_blas(p, context);
    }
  }
  if constexpr (is_real<E>) {
    if (p.z.rows == 1 && p.z.columns > 1) p = p.t();
    if (p.z.columns == 1 && (p.y.down == 1 || p.y.rows == 1) && (p.z.down == 1 || p.z.rows == 1)) {
      if (p.addend) scale(p.addend, p.z, p.beta);
      else fill(p.z, E{});
      return gemv(p.x, p.y.data, p.z.data, p.alpha, context);
    }
    if (p.addend && !same_layout(p.addend, p.z)) copy(p.addend, p.z), p.addend = p.z;
    if (p.x.columns == 1 && p.x.down == 1 && p.y.across == 1 && least(p.z.rows, p.z.columns) > 32 &&
        !p.addend)
      return outer_product(p, context);
    if (cost_when_packing(p.y.t(), p.z.rows, p.z.across == 1) <
        cost_when_packing(p.x, p.z.columns, p.z.down == 1)) {
      p = p.t();
    }
    // Threads that share the rows each read all of y. Otherwise each packs all of x.
    bool by_rows = p.z.rows >= least(p.z.columns, context.threads * 8 * TILE_ROWS<E>);
    Load load = p.region.part == Region::all     ? Load::even
                : p.region.part == Region::lower ? Load::rising
                                                 : Load::falling;
    double work = p.work() + WORK_OF_AN_ELEMENT * double(p.z.elements());
    share(context, work, by_rows ? p.z.rows : p.z.columns, by_rows ? WIDTH<E> : TILE_COLUMNS, load,
          [&](Index first, Index count, Context& own) {
            multiply_in_tiles(
                by_rows ? p.some_rows(first, count) : p.t().some_rows(first, count).t(), own);
          });
  }
}

// z := alpha a b, or with SOLVE a b^-1. `a` may be z, and beyond one block it has z's layout.
template <bool SOLVE, class T>
void triangular_in_tiles(Matrix<T> a, const Triangle<T> b, const Matrix<T> z, T alpha,
                         Context& context) {
  Index order = b.rows, depth = even_part(order, DEPTH, TILE_COLUMNS);
  Index room = packed_elements<T>(context) / depth / TILE_ROWS<T> * TILE_ROWS<T>;
  Index height = even_part(z.rows, room, TILE_ROWS<T>);
  for (Index done = 0; done < order; done += depth) {
    Index count = least(depth, order - done);
    Index first = b.lower != SOLVE ? done : order - done - count;
    // The columns of z beyond the block that these columns of `a` reach.
    Index start = b.lower ? 0 : first + count, reached = b.lower ? first : order - start;
    for (Index i = 0; i < z.rows; i += height) {
      Index rows = least(height, z.rows - i);
      Packed<T> packed = pack(a.block(i, first, rows, count), {}, context);
      if constexpr (SOLVE) triangular_packed<true>(packed, b.square(first, count));
      Target<T> target{(SOLVE ? a : z).block(i, start, rows, reached),
                       z.block(i, start, rows, reached), SOLVE ? -1 : alpha, 1};
      multiply_packed(packed, b.block(first, start, count, reached), target, {}, context);
      if constexpr (!SOLVE) triangular_packed<false>(packed, b.square(first, count));
      for (Index top = 0; top < rows; top += TILE_ROWS<T>) {
        Matrix<T> strip = packed.strip(top);
        scale(strip, z.block(i + top, first, strip.rows, count), alpha);
      }
    }
    if constexpr (SOLVE) a = z;
  }
}

template <class E>
Index halfway(Index order) {
  return is_lanes<E> ? order / 2 : round_up(order / 2, order < 32 ? 8 : 16);
}

// z := alpha x y, or with SOLVE x^-1 y. `y` may be z.
template <bool SOLVE, class E>
void triangular(Triangle<E> x, Matrix<E> y, Matrix<E> z, E alpha, Context& context) {
  if constexpr (is_real<E>) {
    bool is_small = x.rows <= small::TRIANGLE_SIZE && y.columns <= small::PRODUCT_SIZE;
    if (is_small && small::triangular<SOLVE>(x, y, z, alpha, context)) return;
  }
  double work = double(x.elements()) * double(z.columns) / 2;
  if constexpr (is_lanes<E>) {
    lanes::triangular<SOLVE, E>({x, y, {}, z, alpha, E{}}, x.lower, x.unit, context);
  } else if (leaves_to_blas<E>(work, context)) {
    copy(y, z);
    blas::triangular(SOLVE, x, z, alpha, context);
  } else if constexpr (is_real<E>) {
    bool is_vector = z.columns == 1 && z.down == 1;
    if (is_vector && !SOLVE) {
      copy(y, z), trmv(x, z.data, context), scale(z, z, alpha);
    } else if (context.threads > 1 && z.columns < context.threads * TILE_ROWS<E> &&
               x.rows > DEPTH * (is_vector ? 2 : 1)) {
      // Too few columns to share out, but the product between two halves has enough rows.
      Index half = halfway<E>(x.rows), rest = x.rows - half;
      Index first = x.lower ? 0 : half, size = x.lower ? half : rest;
      Index second = x.lower ? half : 0, other = x.rows - size;
      Matrix<E> y1 = y.some_rows(first, size), y2 = y.some_rows(second, other);
      Matrix<E> z1 = z.some_rows(first, size), z2 = z.some_rows(second, other);
      Matrix<E> between = x.block(second, first, other, size);
      if constexpr (SOLVE) {
        triangular<true>(x.square(first, size), y1, z1, alpha, context);
        multiply<E>({between, z1, y2, z2, -1, 1}, context);
        triangular<true>(x.square(second, other), z2, z2, alpha, context);
      } else {
        triangular<false>(x.square(second, other), y2, z2, alpha, context);
        multiply<E>({between, y1, z2, z2, alpha, 1}, context);
        triangular<false>(x.square(first, size), y1, z1, alpha, context);
      }
    } else if (is_vector) {
      copy(y, z), triangular_vector<true>(x, z.data);
    } else {
      if (SOLVE && x.rows > DEPTH && !same_layout(y, z)) copy(y, z), y = z;
      share(context, work, z.columns, WIDTH<E>, Load::even,
            [&](Index first, Index count, Context& own) {
              triangular_in_tiles<SOLVE>(y.some_columns(first, count).t(), x.t(),
                                         z.some_columns(first, count).t(), alpha, own);
            });
    }
  }
}

template <class E>
void trsm(Triangle<E> x, Matrix<E> y, Matrix<E> z, Context& context) {
  triangular<true>(x, y, z, number<E>(1), context);
}

template <class E>
void trmm(Triangle<E> x, Matrix<E> y, Matrix<E> z, E alpha, Context& context) {
  triangular<false>(x, y, z, alpha, context);
}

// Calls function(first row, rows, first column, columns) for the panels of a triangular matrix,
// each with the rows in which it is not zero.
template <class E, class Function>
void for_panels(Index order, bool lower, const Context& context, Function function) {
  Index narrowest = is_lanes<E> ? 2 : is_real<E> ? TILE_ROWS<E> * context.threads : 96;
  Index width = narrowest * most(1, order / (12 * narrowest));
  for (Index j = 0; j < order; j += width) {
    Index columns = least(width, order - j);
    function(lower ? j : 0, lower ? order - j : j + columns, j, columns);
  }
}

// z := alpha x z, or with SOLVE x^-1 z, where z is triangular like x.
template <bool SOLVE, class E>
void on_like_triangle(Triangle<E> x, Matrix<E> z, E alpha, Context& context) {
  for_panels<E>(z.rows, x.lower, context, [&](Index i, Index rows, Index j, Index columns) {
    Matrix<E> panel = z.block(i, j, rows, columns);
    triangular<SOLVE>(x.square(i, rows), panel, panel, alpha, context);
  });
}

// z := alpha x z, where z is the opposite kind of triangle.
template <class E>
void lumm(Triangle<E> x, Matrix<E> z, E alpha, Context& context) {
  for_panels<E>(z.rows, !x.lower, context, [&](Index i, Index rows, Index j, Index columns) {
    Matrix<E> panel = z.block(i, j, rows, columns);
    Index first = x.lower ? rows : 0, zeros = z.rows - rows;
    if (zeros) {
      multiply<E>({x.block(first, i, zeros, rows),
                   panel,
                   {},
                   z.block(first, j, zeros, columns),
                   alpha,
                   E{}},
                  context);
    }
    trmm(x.square(i, rows), panel, panel, alpha, context);
  });
}

}  // namespace gmc::GMC_ISA
