// The functions behind gmc/structured: loops over band and sparse matrices.
//
// The first argument of each is an array that has the element type. A band is five arguments,
// (diagonals, rows, columns, below, above), and compressed rows are (values, indices, starts,
// columns). These loops wait for memory or for their last result, so one build serves all
// processors.
#include "module.h"

#define GMC_ISA structure
#include "../structure/band_solves.h"
#include "../structure/sparse.h"

namespace gmc::structure {
namespace {

template <class E>
constexpr int TYPE_NUMBER = std::is_same_v<E, std::int32_t>   ? NPY_INT32
                            : std::is_same_v<E, std::int64_t> ? NPY_INT64
                            : is_real<E>     ? (sizeof(E) == 4 ? NPY_FLOAT : NPY_DOUBLE)
                            : sizeof(E) == 8 ? NPY_CFLOAT
                                             : NPY_CDOUBLE;

enum Use { READ, WRITE };

// Reads the arguments in turn. After one that does not fit, the values mean nothing, and `run`
// refuses.
class Arguments {
 public:
  explicit Arguments(PyObject* tuple) : tuple_(tuple) {}

  template <class E>
  bool has(Index position) const {
    if (position >= PyTuple_GET_SIZE(tuple_)) return false;
    PyObject* object = PyTuple_GET_ITEM(tuple_, position);
    return PyArray_Check(object) &&
           PyArray_EquivTypenums(PyArray_TYPE(as_array(object)), TYPE_NUMBER<E>);
  }

  void require(bool condition) { fits_ &= condition; }

  Index count() {
    constexpr Index MOST = Index{1} << 60;
    Index value = -1;
    if (next_ < PyTuple_GET_SIZE(tuple_))
      value = PyLong_AsLongLong(PyTuple_GET_ITEM(tuple_, next_++));
    if (0 <= value && value < MOST) return value;
    PyErr_Clear();
    return fits_ = false;
  }

  // A 1-D array is one row. A step along an axis without a second entry is 1.
  template <class E>
  Strided<E> matrix(Use use) {
    require(has<E>(next_));
    if (!fits_) return {};
    PyArrayObject* array = as_array(PyTuple_GET_ITEM(tuple_, next_++));
    const int rank = PyArray_NDIM(array);
    require((rank == 1 || rank == 2) && PyArray_ISALIGNED(array) && PyArray_ISNOTSWAPPED(array));
    require(use == READ || PyArray_ISWRITEABLE(array));
    Index sizes[2] = {1, 1}, steps[2] = {1, 1};
    for (int axis = 0; fits_ && axis < rank; axis++) {
      sizes[2 - rank + axis] = PyArray_DIM(array, axis);
      if (PyArray_DIM(array, axis) <= 1 || !PyArray_SIZE(array)) continue;
      require(PyArray_STRIDE(array, axis) % Index{sizeof(E)} == 0);
      steps[2 - rank + axis] = PyArray_STRIDE(array, axis) / Index{sizeof(E)};
    }
    return {static_cast<E*>(PyArray_DATA(array)), sizes[0], sizes[1], steps[0], steps[1]};
  }

  template <class E>
  Strided<E> by_rows(Use use) {
    const auto a = matrix<E>(use);
    require(a.column_step == 1);
    return a;
  }

  template <class E>
  E* vector(Use use, Index length) {
    const auto a = by_rows<E>(use);
    require(a.rows == 1 && a.columns == length);
    return a.data;
  }

  template <class E>
  Banded<E> band(Use use) {
    const Banded<E> x{by_rows<E>(use), count(), count(), count(), count()};
    require(x.diagonals.rows == x.below + x.above + 1);
    require(x.diagonals.columns == std::min(x.rows, x.columns));
    return x;
  }

  // LAPACK's band storage, then how many of its rows lie above the diagonal.
  template <class E>
  Packed<E> packed(Use use) {
    const auto a = matrix<E>(use);
    const Index above = count();
    require(a.row_step == 1 && (a.columns <= 1 || a.column_step == a.rows) && above < a.rows);
    return {fits_ ? a.data + above : nullptr, a.columns, a.rows - 1 - above, above};
  }

  template <class E, class I>
  Compressed<E, I> compressed() {
    const auto values = by_rows<E>(READ);
    const I* indices = vector<I>(READ, values.columns);
    const auto starts = by_rows<I>(READ);
    require(values.rows == 1 && starts.rows == 1 && starts.columns > 0);
    return {values.data, indices, starts.data, starts.columns - 1, count(), values.columns};
  }

  // `work` returns nothing, or false on a corrupt index. It touches about `size` entries.
  template <class Work>
  bool run(double size, Work work) {
    constexpr double LONG_WORK = 20000;
    auto is_sound = [&] {
      if constexpr (std::is_void_v<decltype(work())>) {
        work();
        return true;
      } else {
        return work();
      }
    };
    require(next_ == PyTuple_GET_SIZE(tuple_));
    if (fits_ && (size < LONG_WORK ? is_sound() : without_gil(is_sound))) return true;
    PyErr_SetString(PyExc_ValueError,
                    fits_ ? "An index is out of range." : "The arrays do not fit.");
    return false;
  }

 private:
  PyObject* tuple_;
  Index next_ = 0;
  bool fits_ = true;
};

template <class E>
double area(const Strided<E>& a) {
  return double(a.rows) * double(a.columns);
}

template <class E>
double area(const Packed<E>& a) {
  return double(a.order) * double(a.below + a.above + 1);
}

PyObject* none_if(bool succeeded) { return succeeded ? Py_NewRef(Py_None) : nullptr; }

PyObject* pair_if(bool succeeded, const Widths& widths) {
  return succeeded ? Py_BuildValue("nn", Py_ssize_t(widths.below), Py_ssize_t(widths.above))
                   : nullptr;
}

// The loops for dense and band matrices.
template <class E>
struct Bands {
  static PyObject* dense_widths(Arguments& in) {
    const auto a = in.matrix<E>(READ);
    Widths widths;
    return pair_if(in.run(area(a), [&] { widths = widths_of(a); }), widths);
  }

  static PyObject* dense_to_band(Arguments& in) { return copy(in, true); }
  static PyObject* band_to_dense(Arguments& in) { return copy(in, false); }

  static PyObject* copy(Arguments& in, bool to_band) {
    const auto x = in.band<E>(to_band ? WRITE : READ);
    const auto a = in.matrix<E>(to_band ? READ : WRITE);
    in.require(a.rows == x.rows && a.columns == x.columns);
    return none_if(in.run(area(x.diagonals), [&] { transfer(x, a, to_band); }));
  }

  static PyObject* band_times_dense(Arguments& in) {
    const auto x = in.band<E>(READ);
    const auto y = in.matrix<E>(READ), z = in.matrix<E>(WRITE);
    in.require(x.columns == y.rows && z.rows == x.rows && z.columns == y.columns);
    in.require((y.row_step == 1 && z.row_step == 1) || (y.column_step == 1 && z.column_step == 1));
    return none_if(in.run(area(x.diagonals) * double(z.columns), [&] { multiply(x, y, z); }));
  }

  static PyObject* band_times_band(Arguments& in) {
    const auto x = in.band<E>(READ), y = in.band<E>(READ), z = in.band<E>(WRITE);
    in.require(x.columns == y.rows && z.rows == x.rows && z.columns == y.columns);
    in.require(z.below >= std::min(x.below + y.below, z.rows - 1));
    in.require(z.above >= std::min(x.above + y.above, z.columns - 1));
    return none_if(in.run(area(z.diagonals), [&] { multiply(x, y, z); }));
  }

  static PyObject* band_cholesky(Arguments& in) {
    const auto a = in.packed<E>(WRITE);
    Index failed = 0;
    return in.run(area(a), [&] { failed = cholesky(a); }) ? PyLong_FromLongLong(failed) : nullptr;
  }

  static PyObject* band_lu(Arguments& in) {
    const auto a = in.packed<E>(WRITE);
    auto swaps = in.vector<std::int32_t>(WRITE, a.order);
    in.require(a.above >= a.below && a.order <= INT32_MAX);
    Index failed = 0;
    return in.run(area(a), [&] { failed = lu(a, swaps); }) ? PyLong_FromLongLong(failed) : nullptr;
  }

  static PyObject* band_substitute(Arguments& in) {
    const auto a = in.packed<E>(READ);
    const bool lower = in.count(), transposed = in.count();
    const auto y = in.by_rows<E>(WRITE);
    in.require(y.rows == a.order);
    return none_if(
        in.run(area(a) * double(y.columns), [&] { substitute(a, lower, transposed, y); }));
  }

  static PyObject* band_eliminate(Arguments& in) {
    const auto a = in.packed<E>(READ);
    const auto swaps = in.vector<std::int32_t>(READ, a.order);
    const bool transposed = in.count();
    const auto y = in.by_rows<E>(WRITE);
    in.require(y.rows == a.order);
    return none_if(
        in.run(area(a) * double(y.columns), [&] { return eliminate(a, swaps, transposed, y); }));
  }
};

// The loops whose first argument is sparse.
template <class E, class I>
struct Sparse {
  static PyObject* sparse_widths(Arguments& in) {
    const auto x = in.compressed<E, I>();
    Widths widths;
    return pair_if(in.run(double(x.stored), [&] { return find_widths(x, widths); }), widths);
  }

  static PyObject* sparse_to_band(Arguments& in) {
    const auto x = in.compressed<E, I>();
    const auto band = in.band<E>(WRITE);
    in.require(band.rows == x.rows && band.columns == x.columns);
    bool fits = true;
    return in.run(double(x.stored), [&] { return scatter(x, band, fits); }) ? PyBool_FromLong(fits)
                                                                            : nullptr;
  }

  static PyObject* sparse_times_sparse(Arguments& in) {
    const auto x = in.compressed<E, I>(), y = in.compressed<E, I>();
    const bool transposed = in.count();
    const auto z = in.by_rows<E>(WRITE);
    in.require(y.rows == (transposed ? x.rows : x.columns) && z.columns == y.columns);
    in.require(z.rows == (transposed ? x.columns : x.rows));
    return none_if(in.run(double(x.stored) * double(z.columns),
                          [&] { return multiply(x, transposed, y, z); }));
  }

  static PyObject* sparse_substitute(Arguments& in) {
    const auto x = in.compressed<E, I>();
    const E* diagonal = in.vector<E>(READ, x.rows);
    const bool lower = in.count(), transposed = in.count();
    const auto y = in.by_rows<E>(WRITE);
    in.require(x.rows == x.columns && y.rows == x.rows);
    return none_if(in.run(double(x.stored) * double(y.columns),
                          [&] { return substitute(x, diagonal, lower, transposed, y); }));
  }
};

// Calls loop(an element, the arguments).
template <class Loop>
PyObject* by_type(PyObject* tuple, Loop loop) {
  Arguments in(tuple);
  if (in.has<double>(0)) return loop(double{}, in);
  if (in.has<float>(0)) return loop(float{}, in);
  if (in.has<Complex<double>>(0)) return loop(Complex<double>{}, in);
  return loop(Complex<float>{}, in);
}

#define GMC_FUNCTION(name, call)                             \
  {#name,                                                    \
   [](PyObject*, PyObject* tuple) {                          \
     return by_type(tuple, [](auto element, Arguments& in) { \
       using E = decltype(element);                          \
       return call;                                          \
     });                                                     \
   },                                                        \
   METH_VARARGS, nullptr}
#define GMC_BAND_LOOP(name) GMC_FUNCTION(name, Bands<E>::name(in))
#define GMC_SPARSE_LOOP(name)                                                     \
  GMC_FUNCTION(name, (in.has<std::int32_t>(1) ? Sparse<E, std::int32_t>::name(in) \
                                              : Sparse<E, std::int64_t>::name(in)))

}  // namespace
}  // namespace gmc::structure

using namespace gmc::structure;

PyMethodDef gmc::structure_functions[] = {GMC_BAND_LOOP(dense_widths),
                                          GMC_BAND_LOOP(dense_to_band),
                                          GMC_BAND_LOOP(band_to_dense),
                                          GMC_BAND_LOOP(band_times_dense),
                                          GMC_BAND_LOOP(band_times_band),
                                          GMC_BAND_LOOP(band_cholesky),
                                          GMC_BAND_LOOP(band_lu),
                                          GMC_BAND_LOOP(band_substitute),
                                          GMC_BAND_LOOP(band_eliminate),
                                          GMC_SPARSE_LOOP(sparse_widths),
                                          GMC_SPARSE_LOOP(sparse_to_band),
                                          GMC_SPARSE_LOOP(sparse_times_sparse),
                                          GMC_SPARSE_LOOP(sparse_substitute),
                                          {}};
