// Runs a routine on stacks of operands.
#include "module.h"

namespace gmc {

bool read_inputs(const Code& code, const Call& call, const Index* shape, Index dimensions,
                 Argument* arguments, Index* steps, double* numbers) {
  for (Index i = 0; i < code.input_count; i++) {
    PyObject* object = call.inputs[i];
    if (code.slots[i].form == Form::scalar && !PyArray_CheckExact(object)) {
      numbers[2 * i] = PyFloat_AsDouble(object);
      if (PyErr_Occurred()) return false;
      arguments[i] = {reinterpret_cast<char*>(numbers + 2 * i), 0, 0, steps + i * dimensions};
      continue;
    }
    if (!read_core(code, code.slots[i], object, call.input_ranks[i], arguments[i])) {
      return !call.is_quiet && refuse(i);
    }
    Index leading = PyArray_NDIM(as_array(object)) - call.input_ranks[i];
    if (leading > dimensions) return !call.is_quiet && refuse(i);
    arguments[i].steps = steps + i * dimensions;
    for (Index d = 0; d < leading; d++) {
      Index size = PyArray_DIM(as_array(object), int(d)), place = dimensions - leading + d;
      if (size != 1 && size != shape[place]) return !call.is_quiet && refuse(i);
      steps[i * dimensions + place] = size == 1 ? 0 : PyArray_STRIDE(as_array(object), int(d));
    }
  }
  return true;
}

Index merge_dimensions(Index inputs, Index* shape, Index dimensions, Index* steps) {
  Index last = 0;
  for (Index d = 1; d < dimensions; d++) {
    if (shape[d] == 1) continue;
    bool is_even = true;
    for (Index i = 0; i < inputs && shape[last] > 1; i++) {
      is_even &= steps[i * dimensions + last] == steps[i * dimensions + d] * shape[d];
    }
    shape[is_even ? last : last + 1] = is_even ? shape[last] * shape[d] : shape[d];
    last += !is_even;
    for (Index i = 0; i < inputs; i++) steps[i * dimensions + last] = steps[i * dimensions + d];
  }
  return last + 1;
}

PyObject* run_stack(RoutineObject* routine, const Call& call, PyObject* layout,
                    const Index* lengths) {
  const Code& code = routine->code;
  PyObject* sizes;
  double work;
  int in_lanes;
  if (!is_linked() || !PyArg_ParseTuple(layout, "O!dp", &PyTuple_Type, &sizes, &work, &in_lanes)) {
    return nullptr;
  }
  Index dimensions = PyTuple_GET_SIZE(sizes), shape[NPY_MAXDIMS], members = 1;
  if (dimensions < 1 || dimensions > NPY_MAXDIMS || !(work >= 1) || !code.output_count) {
    return refuse(NONE), nullptr;
  }
  for (Index d = 0; d < dimensions; d++) {
    shape[d] = PyLong_AsLongLong(PyTuple_GET_ITEM(sizes, d));
    if (lengths && -NPY_MAXDIMS <= shape[d] && shape[d] < 0) shape[d] = lengths[-1 - shape[d]];
  }
  Table<Argument> arguments(code.input_count);
  Table<Index> steps(code.input_count * dimensions);
  Table<double> numbers(2 * code.input_count);
  Table<char*> results(code.output_count);
  Reference outputs(PyTuple_New(code.output_count));
  if (PyErr_Occurred() ||
      !read_inputs(code, call, shape, dimensions, arguments.data, steps.data, numbers.data)) {
    return nullptr;
  }
  for (Index o = 0; o < code.output_count; o++) {
    PyObject* array = new_output(code, o, call.output_ranks[o], int(dimensions), shape);
    if (!array) return nullptr;
    PyTuple_SET_ITEM(outputs.get(), o, array);
    results[o] = PyArray_BYTES(as_array(array));
  }
  for (Index d = 0; d < dimensions; d++) members *= shape[d];
  if (!members) return outputs.release();
  dimensions = merge_dimensions(code.input_count, shape, dimensions, steps.data);
  Workspace workspace;
  bool is_long = work * double(members) >= LONG_WORK;
  Context context{&linkage.blas, workspace.scratch(), is_long ? count_threads() : 1, true};
  if (!context.scratch) return nullptr;
  Stack stack{0, members, dimensions, shape, arguments.data, results.data, in_lanes != 0, work};
  auto run_slice = [&] { return linkage.backends[code.type].run_stack(code, stack, context); };
  // Ctrl-C is heard between slices.
  while (stack.first < stack.end) {
    Outcome outcome = is_long ? without_gil(run_slice) : run_slice();
    if (outcome.status == Status::no_memory) return PyErr_NoMemory();
    if (outcome.status != Status::fine) return call.is_quiet ? nullptr : raise(routine, outcome);
    if (PyErr_CheckSignals()) return nullptr;
  }
  return outputs.release();
}

}  // namespace gmc
