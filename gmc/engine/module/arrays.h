// Questions about arrays, which a replay asks on each pass. NumPy takes microseconds for each.
#pragma once

#include "module.h"

namespace gmc {

// An array of up to two dimensions, or a contiguous one, as lines along its shorter step.
struct Lines {
  const char* data;
  Index count, length, between, within;

  bool read(PyArrayObject* array) {
    *this = {PyArray_BYTES(array), 1, PyArray_SIZE(array), 0, PyArray_ITEMSIZE(array)};
    if (PyArray_ISONESEGMENT(array)) return true;
    int rank = PyArray_NDIM(array);
    const npy_intp *sizes = PyArray_DIMS(array), *steps = PyArray_STRIDES(array);
    if (rank == 1) within = steps[0];
    if (rank == 2) {
      int inner = llabs(steps[1]) <= llabs(steps[0]);
      *this = {data, sizes[1 - inner], sizes[inner], steps[1 - inner], steps[inner]};
    }
    return rank <= 2;
  }
};

// Adding one to a full exponent carries into the sign. Integer arithmetic lets it be vectorized.
template <class Bits, int MANTISSA>
bool has_finite_numbers(const char* data, Index count, Index step) {
  constexpr Bits ONE = Bits{1} << MANTISSA, SIGN = Bits{1} << (8 * sizeof(Bits) - 1);
  auto carry = [](const char* place) {
    Bits bits;
    memcpy(&bits, place, sizeof bits);
    return (bits & (SIGN - ONE)) + ONE;
  };
  Bits found = 0;
  if (step == sizeof(Bits)) {
    for (Index i = 0; i < count; i++) found |= carry(data + i * Index{sizeof(Bits)});
  } else {
    for (Index i = 0; i < count; i++) found |= carry(data + i * step);
  }
  return !(found & SIGN);
}

// False also for what it cannot read.
inline bool is_finite(PyArrayObject* array) {
  if (PyArray_ISINTEGER(array) || PyArray_ISBOOL(array)) return true;
  int type = PyArray_TYPE(array);
  bool is_single = type == NPY_FLOAT32 || type == NPY_COMPLEX64;
  bool is_double = type == NPY_FLOAT64 || type == NPY_COMPLEX128;
  Lines lines;
  if (!(is_single || is_double) || !PyArray_ISNOTSWAPPED(array) || !lines.read(array)) return false;
  auto check =
      is_single ? has_finite_numbers<std::uint32_t, 23> : has_finite_numbers<std::uint64_t, 52>;
  for (Index part = 0; part < PyArray_ITEMSIZE(array); part += is_single ? 4 : 8) {
    for (Index i = 0; i < lines.count; i++) {
      if (!check(lines.data + i * lines.between + part, lines.length, lines.within)) return false;
    }
  }
  return true;
}

// are_finite(*arrays_and_numbers)
inline PyObject* are_finite(PyObject*, PyObject* const* values, Py_ssize_t count) {
  for (Index i = 0; i < count; i++) {
    PyObject* value = values[i];
    if (PyFloat_Check(value)) {
      if (!__builtin_isfinite(PyFloat_AS_DOUBLE(value))) Py_RETURN_FALSE;
      continue;
    }
    Reference array(PyArray_CheckExact(value) ? Py_NewRef(value) : PyArray_FROM_O(value));
    if (!array) return nullptr;
    if (!is_finite(as_array(array.get()))) Py_RETURN_FALSE;
  }
  Py_RETURN_TRUE;
}

// has_form(value, dtype, the shape and then the strides as bytes)
inline PyObject* has_form(PyObject*, PyObject* const* given, Py_ssize_t count) {
  if (count != 3 || !PyArray_DescrCheck(given[1]) || !PyBytes_CheckExact(given[2])) {
    return PyErr_Format(PyExc_TypeError, "has_form takes a value, a dtype and bytes.");
  }
  if (!PyArray_CheckExact(given[0])) Py_RETURN_FALSE;
  PyArrayObject* array = as_array(given[0]);
  auto* type = reinterpret_cast<PyArray_Descr*>(given[1]);
  auto* form = reinterpret_cast<const npy_intp*>(PyBytes_AS_STRING(given[2]));
  int rank = PyArray_NDIM(array);
  if (PyBytes_GET_SIZE(given[2]) != 2 * rank * Index{sizeof(npy_intp)}) Py_RETURN_FALSE;
  for (int d = 0; d < rank; d++) {
    if (PyArray_DIM(array, d) != form[d]) Py_RETURN_FALSE;
    if (form[d] > 1 && PyArray_STRIDE(array, d) != form[rank + d]) Py_RETURN_FALSE;
  }
  return PyBool_FromLong(PyArray_DESCR(array) == type ||
                         PyArray_EquivTypes(PyArray_DESCR(array), type));
}

// has_bytes(array, bytes): whether they are its entries, line by line. False if it cannot tell.
inline PyObject* has_bytes(PyObject*, PyObject* const* given, Py_ssize_t count) {
  if (count != 2 || !PyArray_CheckExact(given[0]) || !PyBytes_CheckExact(given[1])) {
    return PyErr_Format(PyExc_TypeError, "has_bytes takes an array and bytes.");
  }
  PyArrayObject* array = as_array(given[0]);
  Lines lines;
  if (PyArray_NBYTES(array) != PyBytes_GET_SIZE(given[1]) || !lines.read(array)) Py_RETURN_FALSE;
  const char* expected = PyBytes_AS_STRING(given[1]);
  Index item = PyArray_ITEMSIZE(array), together = lines.within == item ? lines.length : 1;
  for (Index i = 0; i < lines.count; i++) {
    for (Index j = 0; j < lines.length; j += together) {
      const char* found = lines.data + i * lines.between + j * lines.within;
      if (memcmp(found, expected, size_t(together * item))) Py_RETURN_FALSE;
      expected += together * item;
    }
  }
  Py_RETURN_TRUE;
}

}  // namespace gmc
