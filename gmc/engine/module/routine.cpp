// A routine, and its instruction loop for single operands.
#include "module.h"

#include <initializer_list>

#include "../threads/system.h"

namespace gmc {
namespace {

constexpr Index ELEMENT_BYTES[] = {4, 8, 8, 16};

// Copying this many elements takes some ten microseconds.
constexpr Index LONG_COPY = 25'000;

// One evaluation. Each function returns false with an error set.
class Evaluation {
 public:
  Evaluation(RoutineObject* routine, const Call& call, bool settles_pivots)
      : code_(routine->code),
        call_(call),
        backend_(linkage.backends[code_.type]),
        context_{&linkage.blas, nullptr, 1, routine->own_kernels_only != 0, settles_pivots},
        views_(code_.slot_count + code_.buffer_count),
        owners_(code_.input_count + code_.buffer_count),
        numbers_(2 * code_.input_count),
        outputs_(PyTuple_New(code_.output_count)) {}

  ~Evaluation() {
    for (Index i = 0; has_owners_ && i < code_.input_count + code_.buffer_count; i++) {
      Py_XDECREF(owners_[i]);
    }
  }

  bool prepare() {
    if (!views_.data || !owners_.data || !numbers_.data || !outputs_) return false;
    if (!(context_.scratch = workspace_.scratch())) return false;
    for (Index i = 0; i < code_.input_count; i++) {
      if (!bind(i)) return false;
    }
    // With the caller's array for a result, the whole workspace raises no peak.
    Index size = code_.kept;
    for (Index o = 0; call_.destinations && o < code_.output_count; o++) {
      if (call_.destinations[o] == Py_None) continue;
      if (!bind_destination(o)) return false;
      size = code_.workspace;
    }
    char* memory = workspace_.temporaries(size, ELEMENT_BYTES[code_.type]);
    if (!memory) return false;
    for (Index b = 0; b < code_.buffer_count; b++) {
      const Buffer& buffer = code_.buffers[b];
      if (buffer.output == NONE && buffer.offset + buffer.elements <= size) {
        buffers()[b].data = memory + buffer.offset * ELEMENT_BYTES[code_.type];
      }
    }
    return true;
  }

  bool execute(Outcome& outcome) {
    for (Index i = 0; i < code_.instruction_count; i++) {
      const Instruction& in = code_.instructions[i];
      double start = call_.seconds ? now() : 0;
      if (!provide(in.z.slot) || !provide(in.factors) || !provide(in.pivots)) return false;
      for (Index o = 0; in.operation == Operation::built && o < code_.output_count; o++) {
        if (!provide(code_.output_slots[o])) return false;
      }
      if (in.flags >> LONG & 1) {
        Context context = with_threads();
        outcome = without_gil(
            [&] { return backend_.execute(code_, in, views_.data, buffers(), context); });
        if (PyErr_CheckSignals()) return false;
      } else {
        outcome = backend_.execute(code_, in, views_.data, buffers(), context_);
      }
      outcome.instruction = i, outcome.member = NONE;
      if (outcome.status != Status::fine) break;
      for (Index b = 0; has_owners_ && b < code_.buffer_count; b++) {
        if (code_.buffers[b].last == i) Py_CLEAR(owners_[code_.input_count + b]);
      }
      if (call_.seconds) call_.seconds[i] = now() - start;
    }
    return true;
  }

  PyObject* results() {
    for (Index o = 0; o < code_.output_count; o++) {
      PyArrayObject* array = as_array(PyTuple_GET_ITEM(outputs_.get(), o));
      const View& view = views_[code_.output_slots[o]];
      if (call_.destinations && call_.destinations[o] != Py_None) continue;
      if (call_.output_ranks[o] == NUMBER) {
        PyObject* number = PyArray_ToScalar(PyArray_DATA(array), array);
        if (!number || PyTuple_SetItem(outputs_.get(), o, number)) return nullptr;
      } else if (PyArray_NDIM(array) == 2 && view.across > 1 && PyArray_DIM(array, 1) > 1) {
        // The kernel has chosen columns. Nobody has seen the array yet.
        PyArray_STRIDES(array)[0] = PyArray_ITEMSIZE(array);
        PyArray_STRIDES(array)[1] = PyArray_ITEMSIZE(array) * view.across;
        PyArray_UpdateFlags(array, NPY_ARRAY_C_CONTIGUOUS | NPY_ARRAY_F_CONTIGUOUS);
      }
    }
    return outputs_.release();
  }

 private:
  View* buffers() const { return views_.data + code_.slot_count; }

  Context with_threads() {
    if (!threads_) threads_ = count_threads();
    Context context = context_;
    context.threads = threads_;
    return context;
  }

  char* own(Index position, Index elements, Index element_bytes) {
    Reference owner;
    char* memory = allocate(elements, element_bytes, owner);
    owners_[position] = owner.release(), has_owners_ = true;
    return memory;
  }

  bool bind(Index i) {
    const Slot& slot = code_.slots[i];
    PyObject* object = call_.inputs[i];
    if (slot.form == Form::scalar && !PyArray_CheckExact(object)) {
      numbers_[2 * i] = PyFloat_AsDouble(object);
      views_[i] = {&numbers_[2 * i], 1, 1};
      return !PyErr_Occurred();
    }
    Argument argument;
    int rank = call_.input_ranks[i];
    if (!read_core(code_, slot, object, rank, argument) || PyArray_NDIM(as_array(object)) != rank) {
      return !call_.is_quiet && refuse(i);
    }
    if ((views_[i] = backend_.view_of(slot, argument)).data) return true;
    char* memory = own(i, slot.rows * slot.columns, ELEMENT_BYTES[type_of(code_, slot)]);
    if (!memory) return false;
    bool is_long = slot.rows * slot.columns >= LONG_COPY;
    Context context = is_long ? with_threads() : context_;
    auto copy = [&] { return backend_.copy_of(slot, argument, memory, context); };
    views_[i] = is_long ? without_gil(copy) : copy();
    return true;
  }

  // An array that the kernels cannot write into gets its result from the caller.
  bool bind_destination(Index output) {
    const Slot& slot = code_.slots[code_.output_slots[output]];
    PyObject* object = call_.destinations[output];
    Argument argument;
    if (!read_core(code_, slot, object, 2, argument) || PyArray_NDIM(as_array(object)) != 2 ||
        !PyArray_ISWRITEABLE(as_array(object)) ||
        !(buffers()[slot.buffer] = backend_.view_of(slot, argument)).data) {
      return refuse(output);
    }
    PyTuple_SET_ITEM(outputs_.get(), output, Py_NewRef(object));
    return true;
  }

  // Results, and temporaries outside the workspace, are allocated as late as can be.
  bool provide(Index slot) {
    Index b = slot == NONE ? NONE : code_.slots[slot].buffer;
    if (b == NONE || buffers()[b].data) return true;
    const Buffer& buffer = code_.buffers[b];
    if (buffer.output == NONE) {
      return (buffers()[b].data =
                  own(code_.input_count + b, buffer.elements, ELEMENT_BYTES[code_.type]));
    }
    char rank = call_.output_ranks[buffer.output];
    PyObject* array = new_output(code_, buffer.output, rank);
    if (!array) return false;
    PyTuple_SET_ITEM(outputs_.get(), buffer.output, array);
    const Slot& result = code_.slots[code_.output_slots[buffer.output]];
    void* data = PyArray_DATA(as_array(array));
    buffers()[b] = rank == C_ORDER         ? View{data, result.columns, 1}
                   : rank == FORTRAN_ORDER ? View{data, 1, result.rows}
                                           : View{data, 0, 0};
    return true;
  }

  const Code& code_;
  const Call& call_;
  const Backend& backend_;
  Context context_;
  Workspace workspace_;
  Table<View> views_;
  Table<PyObject*> owners_;
  Table<double> numbers_;
  Reference outputs_;
  bool has_owners_ = false;
  int threads_ = 0;
};

PyObject* run_method(PyObject* self, PyObject* arguments) {
  auto* routine = reinterpret_cast<RoutineObject*>(self);
  const Code& code = routine->code;
  PyObject *inputs, *input_ranks, *output_ranks, *destinations;
  int is_timed;
  if (!PyArg_ParseTuple(arguments, "O!SSO!p", &PyTuple_Type, &inputs, &input_ranks, &output_ranks,
                        &PyTuple_Type, &destinations, &is_timed)) {
    return nullptr;
  }
  if (!fits(code, inputs, input_ranks, output_ranks)) return nullptr;
  if (PyTuple_GET_SIZE(destinations) != code.output_count) return refuse(NONE), nullptr;
  npy_intp count = code.instruction_count;
  Reference seconds(is_timed ? PyArray_ZEROS(1, &count, NPY_FLOAT64, 0) : Py_NewRef(Py_None));
  if (!seconds) return nullptr;
  Reference outputs(run(
      routine,
      {PySequence_Fast_ITEMS(inputs), PyBytes_AS_STRING(input_ranks),
       PyBytes_AS_STRING(output_ranks), PySequence_Fast_ITEMS(destinations),
       is_timed ? static_cast<double*>(PyArray_DATA(as_array(seconds.get()))) : nullptr, false}));
  return outputs ? PyTuple_Pack(2, outputs.get(), seconds.get()) : nullptr;
}

PyObject* run_stack_method(PyObject* self, PyObject* given) {
  auto* routine = reinterpret_cast<RoutineObject*>(self);
  PyObject *inputs, *input_ranks, *output_ranks, *layout;
  if (!PyArg_ParseTuple(given, "O!SSO", &PyTuple_Type, &inputs, &input_ranks, &output_ranks,
                        &layout)) {
    return nullptr;
  }
  if (!fits(routine->code, inputs, input_ranks, output_ranks)) return nullptr;
  return run_stack(routine,
                   {PySequence_Fast_ITEMS(inputs), PyBytes_AS_STRING(input_ranks),
                    PyBytes_AS_STRING(output_ranks), nullptr, nullptr, false},
                   layout);
}

template <class T>
bool read_records(PyObject* records, Index position, const T*& first, Index& count) {
  PyObject* bytes = PyTuple_GetItem(records, position);
  if (!bytes) return false;
  if (!PyBytes_CheckExact(bytes) || PyBytes_GET_SIZE(bytes) % Index{sizeof(T)})
    return refuse(position);
  first = reinterpret_cast<const T*>(PyBytes_AS_STRING(bytes));
  count = PyBytes_GET_SIZE(bytes) / Index{sizeof(T)};
  return true;
}

PyObject* create(PyTypeObject* type, PyObject* arguments, PyObject*) {
  PyObject *records, *make_error, *fallback;
  long long element_type, inputs, workspace, kept;
  int own_kernels_only;
  unsigned long long single = 0, in_lanes = 0, on_blocks = 0;
  if (!PyArg_ParseTuple(arguments, "LO!LLLOOp|KKK", &element_type, &PyTuple_Type, &records, &inputs,
                        &workspace, &kept, &make_error, &fallback, &own_kernels_only, &single,
                        &in_lanes, &on_blocks)) {
    return nullptr;
  }
  Code code{};
  Index powers;
  if (!read_records(records, 0, code.instructions, code.instruction_count) ||
      !read_records(records, 1, code.slots, code.slot_count) ||
      !read_records(records, 2, code.buffers, code.buffer_count) ||
      !read_records(records, 3, code.powers, powers) ||
      !read_records(records, 4, code.output_slots, code.output_count)) {
    return nullptr;
  }
  if (element_type < 0 || element_type >= ELEMENT_TYPES ||
      (fallback != Py_None && !Py_IS_TYPE(fallback, type))) {
    return refuse(NONE), nullptr;
  }
  if (single || in_lanes) {
    // After the records comes the ordinary routine.
    PyObject* ordinary = PyTuple_GetItem(records, 5);
    if (!ordinary || !Py_IS_TYPE(ordinary, type)) return refuse(NONE), nullptr;
    code.ordinary = &reinterpret_cast<RoutineObject*>(ordinary)->code;
    code.single = reinterpret_cast<Built>(single);
    code.in_lanes = reinterpret_cast<Built>(in_lanes);
    code.on_blocks = reinterpret_cast<BuiltOnBlocks>(on_blocks);
  }
  code.type = ElementType(element_type), code.input_count = inputs;
  code.workspace = workspace, code.kept = kept;
  auto* routine = reinterpret_cast<RoutineObject*>(type->tp_alloc(type, 0));
  if (!routine) return nullptr;
  routine->code = code, routine->own_kernels_only = own_kernels_only;
  routine->records = Py_NewRef(records), routine->make_error = Py_NewRef(make_error);
  routine->fallback = Py_NewRef(fallback);
  return reinterpret_cast<PyObject*>(routine);
}

void destroy(PyObject* self) {
  auto* routine = reinterpret_cast<RoutineObject*>(self);
  PyTypeObject* type = Py_TYPE(self);
  Py_DECREF(routine->records), Py_DECREF(routine->make_error), Py_DECREF(routine->fallback);
  type->tp_free(self);
  Py_DECREF(type);
}

PyMethodDef methods[] = {{"run", run_method, METH_VARARGS, nullptr},
                         {"run_stack", run_stack_method, METH_VARARGS, nullptr},
                         {}};
PyType_Slot slots[] = {{Py_tp_new, reinterpret_cast<void*>(create)},
                       {Py_tp_dealloc, reinterpret_cast<void*>(destroy)},
                       {Py_tp_methods, methods},
                       {}};

}  // namespace

PyType_Spec routine_spec{"gmc.engine._native.Routine", sizeof(RoutineObject), 0, Py_TPFLAGS_DEFAULT,
                         slots};

PyObject* run(RoutineObject* routine, const Call& call) {
  if (!is_linked()) return nullptr;
  Outcome outcome{};
  for (bool settles_pivots : {false, true}) {
    Evaluation evaluation(routine, call, settles_pivots);
    if (!evaluation.prepare() || !evaluation.execute(outcome)) return nullptr;
    if (outcome.status == Status::fine) return evaluation.results();
    if (outcome.status != Status::zero_pivot && outcome.status != Status::not_definite) break;
  }
  if (outcome.status == Status::no_memory) return PyErr_NoMemory();
  if (routine->fallback == Py_None) return call.is_quiet ? nullptr : raise(routine, outcome);
  Call untimed = call;
  untimed.seconds = nullptr;
  return run(reinterpret_cast<RoutineObject*>(routine->fallback), untimed);
}

}  // namespace gmc
