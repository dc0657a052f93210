// What the files of the Python module share. Everything here needs the GIL.
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL gmc_numpy_api
#ifndef GMC_IMPORTS_NUMPY
#define NO_IMPORT_ARRAY
#endif
#include <numpy/arrayobject.h>

#include "../threads/pool.h"

namespace gmc {

// One owned reference, or null.
class Reference {
 public:
  explicit Reference(PyObject* owned = nullptr) : object_(owned) {}
  Reference(const Reference&) = delete;
  ~Reference() { Py_XDECREF(object_); }
  PyObject* get() const { return object_; }
  void reset(PyObject* owned = nullptr) { Py_XSETREF(object_, owned); }
  PyObject* release() {
    PyObject* owned = object_;
    object_ = nullptr;
    return owned;
  }
  explicit operator bool() const { return object_; }

 private:
  PyObject* object_;
};

// Plain data, set to zero, that is on the stack if there is little. If `data` is null, an error
// is set.
template <class T>
class Table {
 public:
  explicit Table(Index count) : data(few_) {
    if (count <= FEW) memset(static_cast<void*>(few_), 0, size_t(count) * sizeof(T));
    else if (!(data = static_cast<T*>(PyMem_Calloc(size_t(count), sizeof(T))))) PyErr_NoMemory();
  }
  Table(const Table&) = delete;
  ~Table() {
    if (data != few_) PyMem_Free(data);
  }
  T& operator[](Index i) const { return data[i]; }
  T* data;

 private:
  static constexpr Index FEW = 48;
  T few_[FEW];
};

inline PyArrayObject* as_array(PyObject* object) {
  return reinterpret_cast<PyArrayObject*>(object);
}

// Set once, by `link`.
struct Linkage {
  Blas blas;
  Backend backends[ELEMENT_TYPES];
  // How many threads NumPy's and SciPy's BLAS are allowed, where they are not null. And the most
  // that we may use in any case.
  int (*count_blas_threads[2])();
  int most_threads;
};
extern Linkage linkage;

// Calls a function that may take long, on all threads, and lets other Python threads run.
template <class Function>
auto without_gil(Function function) {
  PyThreadState* state = PyEval_SaveThread();
  auto result = function();
  PyEval_RestoreThread(state);
  return result;
}

// memory.cpp

// New memory that tracemalloc sees, aligned to a cache line. It is null on an error.
char* allocate(Index elements, Index element_bytes, Reference& owner);

// The memory of one call. Each concurrent call has its own, and leaves it for the next.
class Workspace {
 public:
  Workspace();
  Workspace(const Workspace&) = delete;
  ~Workspace();
  // Each is null on an error. The first ends what it has returned before.
  char* temporaries(Index elements, Index element_bytes);
  char* scratch();
  static void release_idle();

  struct Memory {
    PyObject* array;
    char *temporaries, *scratch;
    Index temporary_bytes;
  };

 private:
  Memory memory_;
};

// A rank is how many dimensions an array gives to one value. An output may also be a NumPy scalar,
// or a matrix whose layout is not left to the kernel.
constexpr char NUMBER = 3, C_ORDER = 4, FORTRAN_ORDER = 5;

struct Call {
  PyObject* const* inputs;
  const char *input_ranks, *output_ranks;
  // An array or None for each output, and room for each instruction's time. Both may be null.
  PyObject* const* destinations;
  double* seconds;
  // A singular matrix, or an input that does not fit, then gives null without an error.
  bool is_quiet;
};

struct RoutineObject {
  PyObject_HEAD
  Code code;
  // What `code` points into; a function that makes the error for an outcome; and None or the
  // routine to run if this one fails.
  PyObject *records, *make_error, *fallback;
  int own_kernels_only;
};

extern PyType_Spec routine_spec, shortcut_spec, dispatcher_spec;
extern PyMethodDef structure_functions[];
extern PyTypeObject *routine_type, *shortcut_type;

// Each returns a tuple of the outputs. `layout` is (the stack's shape, a member's work, whether
// members go in lanes). A negative size in the shape stands for one of `lengths`, from -1 on.
PyObject* run(RoutineObject* routine, const Call& call);
PyObject* run_stack(RoutineObject* routine, const Call& call, PyObject* layout,
                    const Index* lengths = nullptr);

// stack.cpp

// Some ten microseconds.
constexpr double LONG_WORK = 4e5;

// Gives each input a step for each dimension of the stack. `numbers` holds those from Python.
bool read_inputs(const Code& code, const Call& call, const Index* shape, Index dimensions,
                 Argument* arguments, Index* steps, double* numbers);
// Dimensions that all inputs walk through evenly become one. It returns how many are left.
Index merge_dimensions(Index inputs, Index* shape, Index dimensions, Index* steps);

// scan.cpp

PyObject* scan(PyObject* module, PyObject* arguments);

// calls.cpp. All but `read_core` set an error when they return false or null.

ElementType type_of(const Code& code, const Slot& slot);
bool refuse(Index position);
bool fits(const Code& code, PyObject* inputs, PyObject* input_ranks, PyObject* output_ranks);
bool read_core(const Code& code, const Slot& slot, PyObject* object, int rank, Argument& argument);
PyObject* new_output(const Code& code, Index output, int rank, int leading = 0,
                     const Index* shape = nullptr);
bool is_linked();
int count_threads();
PyObject* raise(RoutineObject* routine, const Outcome& outcome);

}  // namespace gmc
