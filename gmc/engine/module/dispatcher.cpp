// Repeats a call without executing Python.
//
// Python works out what a call means, and leaves a shortcut for calls with arguments of the same
// types and shapes. A dispatcher tries its shortcuts, and otherwise calls its `_call` method.
// A shortcut may also be a Python function, which returns its result in a tuple if it applies.
#include "module.h"

#include <structmember.h>

#include "arrays.h"

namespace gmc {
namespace {

// What one argument must be: an array of this type and shape, or any object of `type`, or `value`.
// A negative size stands for one of a stack's lengths, which may be any that all arguments agree
// on.
struct Expectation {
  PyTypeObject* type;
  PyObject* value;
  // The array's flags must include these.
  int element_type, flags;
  Py_ssize_t shape_bytes;
  const npy_intp* shape;
};

enum GuardKind { ITEM, CELL, CODE, DEFAULTS, KEYWORD_DEFAULTS };

// What a mapping has under a key, a cell holds, or a function is made of must stay that object.
struct Guard {
  int kind;
  PyObject *owner, *key, *value;
};

// An input of the routine is the argument at a position, or else a value.
struct Source {
  Index position;
  PyObject* value;
};

struct Shortcut {
  PyObject_HEAD
  // The tuple of the arguments that it was made with, which keeps the pointers below valid.
  PyObject* parts;
  RoutineObject* routine;
  // None, or the layout of a stack.
  PyObject *stack, *names;
  const char *input_ranks, *output_ranks;
  int returns_tuple;
  // None, or the routine's element type and the narrower one of all arrays that come and go.
  PyObject* conversion;
  Index count, guard_count;
  Py_ssize_t most_positional;
  Expectation* expected;
  Source* sources;
  Guard* guards;
};

struct Dispatcher {
  PyObject_HEAD
  PyObject* shortcuts;
  Py_ssize_t hits;
};

class Lengths {
 public:
  bool admit(Index expected, Index size) {
    if (expected >= 0 || expected < -NPY_MAXDIMS) return size == expected;
    Index d = -1 - expected;
    if (known_ >> d & 1) return size == sizes[d];
    known_ |= std::uint64_t{1} << d;
    sizes[d] = size;
    return true;
  }
  Index sizes[NPY_MAXDIMS];

 private:
  std::uint64_t known_ = 0;
};

bool meets(PyObject* argument, const Expectation& expected, Lengths& lengths) {
  if (!Py_IS_TYPE(argument, expected.type)) return false;
  if (expected.value) {
    int is_equal = PyObject_RichCompareBool(argument, expected.value, Py_EQ);
    if (is_equal < 0) PyErr_Clear();
    return is_equal > 0;
  }
  if (expected.type != &PyArray_Type) return true;
  PyArrayObject* array = as_array(argument);
  if (PyArray_NDIM(array) * Index{sizeof(npy_intp)} != expected.shape_bytes) return false;
  for (int d = 0; d < PyArray_NDIM(array); d++) {
    if (!lengths.admit(expected.shape[d], PyArray_DIM(array, d))) return false;
  }
  return PyArray_TYPE(array) == expected.element_type && PyArray_ISNOTSWAPPED(array) &&
         PyArray_CHKFLAGS(array, expected.flags);
}

bool holds(const Guard& guard) {
  auto is_kept = [&](PyObject* found) { return (found ? found : Py_None) == guard.value; };
  PyObject* owner = guard.owner;
  if (guard.kind == CELL) return PyCell_GET(owner) == guard.value;
  if (guard.kind == CODE) return is_kept(PyFunction_GET_CODE(owner));
  if (guard.kind == DEFAULTS) return is_kept(PyFunction_GET_DEFAULTS(owner));
  if (guard.kind == KEYWORD_DEFAULTS) return is_kept(PyFunction_GET_KW_DEFAULTS(owner));
  if (PyDict_CheckExact(owner)) return is_kept(PyDict_GetItem(owner, guard.key));
  Reference found(PyObject_CallMethod(owner, "get", "(O)", guard.key));
  if (!found && PyErr_ExceptionMatches(PyExc_Exception)) PyErr_Clear();
  return found.get() == guard.value;
}

// A tuple of the inputs with their arrays widened, or of the results narrowed.
PyObject* converted(PyObject* const* values, Index count, PyObject* conversion, bool are_results) {
  Reference type(PySequence_GetItem(conversion, are_results)),
      method(PyUnicode_InternFromString("astype"));
  Reference results(type && method ? PyTuple_New(count) : nullptr);
  for (Index i = 0; results && i < count; i++) {
    PyObject* result =
        PyArray_CheckExact(values[i]) || (are_results && PyArray_IsScalar(values[i], Generic))
            ? PyObject_CallMethodOneArg(values[i], method.get(), type.get())
            : Py_NewRef(values[i]);
    if (!result) return nullptr;
    PyTuple_SET_ITEM(results.get(), i, result);
  }
  return results.release();
}

// Null without an error means that the shortcut does not apply, or has met a singular matrix.
PyObject* take(const Shortcut& shortcut, PyObject* const* positional, Index count,
               PyObject* named) {
  if (count + (named ? PyDict_GET_SIZE(named) : 0) != shortcut.count ||
      count > shortcut.most_positional)
    return nullptr;
  Lengths lengths;
  for (Index i = 0; i < count; i++) {
    if (!meets(positional[i], shortcut.expected[i], lengths)) return nullptr;
  }
  const Code& code = shortcut.routine->code;
  Table<PyObject*> arguments(shortcut.count + code.input_count);
  if (!arguments.data) return nullptr;
  for (Index i = 0; i < shortcut.count; i++) {
    arguments[i] =
        i < count ? positional[i] : PyDict_GetItem(named, PyTuple_GET_ITEM(shortcut.names, i));
    if (i >= count && !(arguments[i] && meets(arguments[i], shortcut.expected[i], lengths)))
      return nullptr;
  }
  for (Index i = 0; i < shortcut.guard_count; i++) {
    if (!holds(shortcut.guards[i])) return nullptr;
  }
  PyObject** inputs = arguments.data + shortcut.count;
  for (Index i = 0; i < code.input_count; i++) {
    const Source& source = shortcut.sources[i];
    inputs[i] = source.position == NONE ? source.value : arguments[source.position];
  }
  bool converts = shortcut.conversion != Py_None;
  Reference wide(converts ? converted(inputs, code.input_count, shortcut.conversion, false)
                          : nullptr);
  if (converts && !wide) return nullptr;
  if (converts) inputs = PySequence_Fast_ITEMS(wide.get());
  const Call call{inputs, shortcut.input_ranks, shortcut.output_ranks, nullptr, nullptr, true};
  Reference outputs(shortcut.stack == Py_None
                        ? run(shortcut.routine, call)
                        : run_stack(shortcut.routine, call, shortcut.stack, lengths.sizes));
  if (outputs && converts)
    outputs.reset(converted(PySequence_Fast_ITEMS(outputs.get()), code.output_count,
                            shortcut.conversion, true));
  if (!outputs || shortcut.returns_tuple) return outputs.release();
  return Py_NewRef(PyTuple_GET_ITEM(outputs.get(), 0));
}

PyObject* take_in_python(PyObject* function, PyObject* positional, PyObject* named) {
  Reference result(PyObject_Call(function, positional, named));
  bool applies = result && PyTuple_CheckExact(result.get()) && PyTuple_GET_SIZE(result.get()) == 1;
  return applies ? Py_NewRef(PyTuple_GET_ITEM(result.get(), 0)) : nullptr;
}

PyObject* take_any(PyObject* self, PyObject* positional, PyObject* named) {
  auto* dispatcher = reinterpret_cast<Dispatcher*>(self);
  // Another thread may change the list while a guard or the routine runs.
  for (Index i = 0; dispatcher->shortcuts && i < PyList_GET_SIZE(dispatcher->shortcuts); i++) {
    Reference shortcut(Py_NewRef(PyList_GET_ITEM(dispatcher->shortcuts, i)));
    PyObject* result =
        Py_IS_TYPE(shortcut.get(), shortcut_type)
            ? take(*reinterpret_cast<Shortcut*>(shortcut.get()), PySequence_Fast_ITEMS(positional),
                   PyTuple_GET_SIZE(positional), named)
            : take_in_python(shortcut.get(), positional, named);
    if (result) dispatcher->hits++;
    if (result || PyErr_Occurred()) return result;
  }
  return nullptr;
}

PyObject* dispatch(PyObject* self, PyObject* positional, PyObject* named) {
  PyObject* result = take_any(self, positional, named);
  if (result || PyErr_Occurred()) return result;
  Reference method(PyObject_GetAttrString(self, "_call"));
  return method ? PyObject_Call(method.get(), positional, named) : nullptr;
}

bool read(PyObject* description, Expectation& expected, const Shortcut&) {
  if (!PyArg_ParseTuple(description, "O!Oiiy#", &PyType_Type, &expected.type, &expected.value,
                        &expected.element_type, &expected.flags, &expected.shape,
                        &expected.shape_bytes)) {
    return false;
  }
  if (expected.value == Py_Ellipsis) expected.value = nullptr;
  return true;
}

bool read(PyObject* description, Guard& guard, const Shortcut&) {
  return PyArg_ParseTuple(description, "iOOO", &guard.kind, &guard.owner, &guard.key,
                          &guard.value) &&
         (guard.kind == ITEM ||
          (guard.kind == CELL ? PyCell_Check(guard.owner) : PyFunction_Check(guard.owner)) ||
          refuse(NONE));
}

bool read(PyObject* description, Source& source, const Shortcut& shortcut) {
  source = {NONE, description};
  if (!PyLong_CheckExact(description)) return true;
  source.position = PyLong_AsSsize_t(description);
  return (0 <= source.position && source.position < shortcut.count) || refuse(NONE);
}

template <class T>
bool read_all(PyObject* descriptions, T*& records, const Shortcut& shortcut) {
  Index count = PyTuple_GET_SIZE(descriptions);
  if (!(records = PyMem_New(T, count + 1))) return PyErr_NoMemory();
  for (Index i = 0; i < count; i++) {
    if (!read(PyTuple_GET_ITEM(descriptions, i), records[i], shortcut)) return false;
  }
  return true;
}

PyObject* create_shortcut(PyTypeObject* type, PyObject* parts, PyObject*) {
  Reference self(type->tp_alloc(type, 0));
  if (!self) return nullptr;
  Shortcut& shortcut = *reinterpret_cast<Shortcut*>(self.get());
  PyObject *expected, *sources, *guards, *input_ranks, *output_ranks;
  shortcut.parts = Py_NewRef(parts);
  if (!PyArg_ParseTuple(parts, "O!OO!O!O!SSpO!nO", routine_type, &shortcut.routine, &shortcut.stack,
                        &PyTuple_Type, &expected, &PyTuple_Type, &shortcut.names, &PyTuple_Type,
                        &sources, &input_ranks, &output_ranks, &shortcut.returns_tuple,
                        &PyTuple_Type, &guards, &shortcut.most_positional, &shortcut.conversion)) {
    return nullptr;
  }
  shortcut.input_ranks = PyBytes_AS_STRING(input_ranks);
  shortcut.output_ranks = PyBytes_AS_STRING(output_ranks);
  shortcut.count = PyTuple_GET_SIZE(expected), shortcut.guard_count = PyTuple_GET_SIZE(guards);
  const Code& code = shortcut.routine->code;
  if (!code.output_count || PyTuple_GET_SIZE(shortcut.names) != shortcut.count) {
    return refuse(NONE), nullptr;
  }
  bool is_read = fits(code, sources, input_ranks, output_ranks) &&
                 read_all(expected, shortcut.expected, shortcut) &&
                 read_all(sources, shortcut.sources, shortcut) &&
                 read_all(guards, shortcut.guards, shortcut);
  return is_read ? self.release() : nullptr;
}

PyObject* create_dispatcher(PyTypeObject* type, PyObject*, PyObject*) {
  Reference self(type->tp_alloc(type, 0));
  if (!self || !(reinterpret_cast<Dispatcher*>(self.get())->shortcuts = PyList_New(0)))
    return nullptr;
  return self.release();
}

// Guards refer to a function's globals, which refer to the dispatcher. Clearing its list ends the
// cycle.
template <class Object, PyObject* Object::* member>
int traverse(PyObject* self, visitproc visit, void* arg) {
  Py_VISIT(Py_TYPE(self));
  Py_VISIT(reinterpret_cast<Object*>(self)->*member);
  return 0;
}

template <class Object, PyObject* Object::* member>
void destroy(PyObject* self) {
  PyTypeObject* type = Py_TYPE(self);
  PyObject_GC_UnTrack(self);
  Py_CLEAR(reinterpret_cast<Object*>(self)->*member);
  type->tp_free(self);
  Py_DECREF(type);
}

void destroy_shortcut(PyObject* self) {
  auto* shortcut = reinterpret_cast<Shortcut*>(self);
  PyMem_Free(shortcut->expected), PyMem_Free(shortcut->sources), PyMem_Free(shortcut->guards);
  destroy<Shortcut, &Shortcut::parts>(self);
}

PyMethodDef question(const char* name,
                     PyObject* (*answer)(PyObject*, PyObject* const*, Py_ssize_t)) {
  auto untyped = reinterpret_cast<void (*)()>(answer);
  return {name, reinterpret_cast<PyCFunction>(untyped), METH_FASTCALL | METH_CLASS, nullptr};
}

PyMethodDef questions[] = {question("are_finite", are_finite),
                           question("has_form", has_form),
                           question("has_bytes", has_bytes),
                           {}};

PyType_Slot shortcut_slots[] = {
    {Py_tp_methods, questions},
    {Py_tp_new, reinterpret_cast<void*>(create_shortcut)},
    {Py_tp_dealloc, reinterpret_cast<void*>(destroy_shortcut)},
    {Py_tp_traverse, reinterpret_cast<void*>(traverse<Shortcut, &Shortcut::parts>)},
    {}};

PyMemberDef members[] = {
    {"_shortcuts", T_OBJECT_EX, offsetof(Dispatcher, shortcuts), READONLY, nullptr},
    {"_shortcuts_taken", T_PYSSIZET, offsetof(Dispatcher, hits), 0, nullptr},
    {}};

PyType_Slot dispatcher_slots[] = {
    {Py_tp_new, reinterpret_cast<void*>(create_dispatcher)},
    {Py_tp_dealloc, reinterpret_cast<void*>(destroy<Dispatcher, &Dispatcher::shortcuts>)},
    {Py_tp_traverse, reinterpret_cast<void*>(traverse<Dispatcher, &Dispatcher::shortcuts>)},
    {Py_tp_call, reinterpret_cast<void*>(dispatch)},
    {Py_tp_members, members},
    {}};

}  // namespace

PyType_Spec shortcut_spec{"gmc.engine._native.Shortcut", sizeof(Shortcut), 0,
                          Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC, shortcut_slots};
PyType_Spec dispatcher_spec{"gmc.engine._native.Dispatcher", sizeof(Dispatcher), 0,
                            Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC | Py_TPFLAGS_BASETYPE,
                            dispatcher_slots};

}  // namespace gmc
