// Iterative refinement, and the tests that decide whether to trust it.
#pragma once

#include "factors.h"

namespace gmc::GMC_ISA {

// NaN wins.
inline double larger(double a, double b) { return a > b || a != a ? a : b; }

constexpr double TINY = std::numeric_limits<double>::min();

template <class E>
double column_norm(Matrix<E> a, Index j) {
  // One running maximum would wait for itself.
  constexpr Index WAYS = 8;
  double norms[WAYS] = {}, norm = TINY;
  Index i = 0;
  for (; i + WAYS <= a.rows; i += WAYS) {
    GMC_UNROLL for (Index k = 0; k < WAYS; k++) norms[k] = larger(magnitude(a(i + k, j)), norms[k]);
  }
  for (; i < a.rows; i++) norm = larger(magnitude(a(i, j)), norm);
  for (double each : norms) norm = larger(each, norm);
  return norm;
}

// Whether the refined solution of S x = b has converged and is backward stable.
// `probe` is S b, so that |probe| / |b| bounds the norm of S from below.
template <class E>
bool is_accurate(Matrix<E> correction, Matrix<E> solution, Matrix<E> residual, Matrix<E> b,
                 Matrix<E> probe) {
  constexpr double EPSILON = std::numeric_limits<Real<E>>::epsilon(), STABLE_ULPS = 32;
  bool is_row = solution.rows == 1;
  for (Index j = 0; j < solution.t(is_row).columns; j++) {
    auto norm = [&](Matrix<E> a) { return column_norm(a.t(is_row), j); };
    double size = norm(solution), scale = size * (norm(probe) / norm(b));
    bool converged = norm(correction) <= larger(__builtin_pow(EPSILON, 0.6) * size, TINY);
    bool stable = norm(residual) <= larger(STABLE_ULPS * EPSILON * scale, TINY);
    if (!converged || !stable || !__builtin_isfinite(scale)) return false;
  }
  return true;
}

// Whether single-precision factors are scaled well enough for a normwise test of convergence, and
// lie so far inside their range that nothing of weight has underflowed.
inline bool has_tame_pivots(const Factors<float>& factors) {
  constexpr double SPREAD = 1e4, RANGE = 1e18;
  Index order = factors.matrix.rows;
  double smallest = RANGE, largest = 0;
  for (Index i = 0; i < order; i++) {
    double size = magnitude(factors.matrix(i, i));
    if (factors.method == Method::cholesky) size *= size;
    if (factors.method == Method::ldl && i + 1 < order && factors.pivots[order + i] != 0) {
      size = magnitude(factors.pivots[order + i++]);
    }
    smallest = size < smallest ? size : smallest;
    largest = larger(size, largest);
  }
  return 1 / RANGE < smallest && largest < RANGE && largest < SPREAD * smallest;
}

// Whether each entry of the residual is as small beside |x| |solution| + |y| as LAPACK would leave
// it. Convergence in norm says nothing of entries that are too small for single precision.
inline bool is_backward_stable(const Matrix<double> x, const Matrix<double> solution,
                               const Matrix<double> y, const Matrix<double> residual,
                               Context& context) {
  constexpr Index BAND = 64;
  const double tolerance = 0x1p-53 * larger(8, square_root(double(x.rows)) / 2);
  bool is_stable = true;
  for_bands<BAND>(x, context, [&](Index top, Index rows) {
    for (Index c = 0; c < y.columns; c++) {
      double bounds[BAND];
      auto are_enough = [&] {
        bool holds = true;
        for (Index i = 0; i < rows; i++)
          holds &= magnitude(residual(top + i, c)) <= tolerance * bounds[i];
        return holds;
      };
      for (Index i = 0; i < rows; i++) bounds[i] = magnitude(y(top + i, c));
      // The bounds only grow, and most often the columns near the diagonal are enough.
      for (Index done = 0, width; !are_enough(); done += width) {
        if (done == x.columns) return __atomic_store_n(&is_stable, false, __ATOMIC_RELAXED);
        Index left = (top + done) % x.columns;
        width = least(BAND, x.columns - left);
        down_columns(x.block(top, left, rows, width), [&](Index i, Index j, Doubles v,
                                                          Index count) {
          store(bounds + i, load(bounds + i, count) + magnitude(v * solution(left + j, c)), count);
        });
      }
    }
  });
  return is_stable;
}

// z := x^-1 y, factored in single precision at twice the rate, and refined in double precision.
// It returns false, with y intact, whenever the result might be less accurate than LAPACK's.
inline bool solve_by_refinement(Factors<float> factors, Matrix<double> x, Matrix<double> y,
                                Matrix<double> z, Context& context) {
  constexpr int MOST_CORRECTIONS = 4;
  constexpr double SINGLE_EPSILON = 0x1p-24, DOUBLE_EPSILON = 0x1p-53, SLOWEST_CONTRACTION = 5e-3;
  Index order = x.rows, width = y.columns;
  bool is_symmetric = factors.method != Method::lu;
  Heap<double> doubles((2 * order + 2) * width);
  Heap<float> floats(order * width);
  if (!doubles.data || !floats.data) return false;

  const Matrix<double> stored = x.t(!x.by_columns());
  const Matrix<float> rounded = dense(factors.matrix.data, order, order);
  share(context, WORK_OF_AN_ELEMENT * double(x.elements()), order, 16,
        [&](Index first, Index count, Context&) {
          for (Index j = first; j < first + count; j++) {
            const double* from = &stored(0, j);
            float* to = &rounded(0, j);
            for (Index i = is_symmetric ? j / 32 * 32 : 0; i < order; i++) to[i] = float(from[i]);
          }
        });
  factors.matrix = rounded.t(!is_symmetric && !x.by_columns());
  if (failed(factors.factor(context)) || !has_tame_pivots(factors)) return false;

  Matrix<double> solution = dense(doubles.data, order, width);
  Matrix<double> residual = dense(solution.data + order * width, order, width);
  double *scales = residual.data + order * width, *norms = scales + width;
  Matrix<float> rough = dense(floats.data, order, width);
  // Replaces the residual by a rough solution for it. Each column is scaled into the single range.
  auto solve_roughly = [&] {
    for (Index j = 0; j < width; j++) {
      scales[j] = column_norm(residual, j);
      for (Index i = 0; i < order; i++) rough(i, j) = float(residual(i, j) / scales[j]);
    }
    factors.solve(rough, rough, context);
    for (Index j = 0; j < width; j++) {
      for (Index i = 0; i < order; i++) residual(i, j) = scales[j] * rough(i, j);
    }
  };
  auto find_residual = [&] {
    copy(y, residual);
    if (is_symmetric && width == 1) symv(x, solution.data, residual.data, -1.0, context);
    else multiply(subtraction(x, solution, residual), context);
  };
  copy(y, residual);
  solve_roughly();
  copy(residual, solution);
  for (Index j = 0; j < width; j++) norms[j] = column_norm(solution, j);
  double error = 1, target = DOUBLE_EPSILON;
  for (int step = 0; step < MOST_CORRECTIONS; step++) {
    find_residual();
    solve_roughly();
    combine(residual, solution, solution, 1.0, 1.0);
    double size = 0;
    for (Index j = 0; j < width; j++) size = larger(column_norm(residual, j) / norms[j], size);
    double contraction = size / error;
    error = size;
    // The first correction is the single-precision error. Scaled by the ratio of the precisions,
    // it is the error that a double-precision solve would make.
    if (step == 0) target *= larger(1, size / SINGLE_EPSILON);
    bool has_converged = error * (4 * contraction < 1 ? 4 * contraction : 1) <= target;
    if (has_converged && __builtin_isfinite(error)) {
      find_residual();
      if (!is_backward_stable(x, solution, y, residual, context)) return false;
      copy(solution, z);
      return true;
    }
    if (!(contraction <= SLOWEST_CONTRACTION)) break;
  }
  return false;
}

// `memory` has room for half of the matrix, which is left intact.
inline Outcome solve_mixed(Factors<double> factors, Matrix<double> y, Matrix<double> z,
                           double* memory, Context& context) {
  const Matrix<double> x = factors.matrix;
  Factors<float> rough{factors.method, dense(reinterpret_cast<float*>(memory), x.rows, x.rows),
                       reinterpret_cast<float*>(factors.pivots)};
  if (!context.settles_pivots && solve_by_refinement(rough, x, y, z, context)) return FINE;
  Heap<double> whole(x.elements());
  if (!whole.data) return failure(Status::no_memory);
  factors.move_to(whole.data);
  Outcome outcome = factors.factor_copy_of(x, true, context);
  if (!failed(outcome)) factors.solve(y, z, context);
  return outcome;
}

}  // namespace gmc::GMC_ISA
