// The arrays of a recurrence: checks them, and moves through them from one step to the next.
#pragma once

#include "module.h"

namespace gmc {

inline Index element_bytes(const Code& code, const Slot& slot) {
  constexpr Index BYTES[] = {4, 8, 8, 16};
  return BYTES[type_of(code, slot)];
}

inline void skip(Track& track, Index count) {
  if (track.turn > 0) {
    track.row += count * track.step;
  } else if (count % 2) {
    track.row += track.step;
    track.step = -track.step;
  }
}

// Built code for `count` steps from the current one, as in gmc/specializing/recurrences.py.
using BuiltOverTime = Index (*)(const View*, const Motion*, const Track*, Index count);

// An input that is not the same in every step.
struct Feed {
  Index input;
  // From one item to the next, or else the output that it reads.
  Index step;
  const Track* source;
  // For single operands: null, or the memory into which it is copied.
  char* copy;
};

// A stage as Python gives it. All arrays broadcast against `shape`, which starts with the length.
// `sources` has None for each input, or else the number of the output that it reads, counted
// through both stages. The array of such an input is its value in the first step.
struct Description {
  RoutineObject* routine = nullptr;
  PyObject *inputs, *ranks, *sources, *outputs;
  Index shape[NPY_MAXDIMS], dimensions = 1, members = 1;
  double work = 0;
  int in_lanes = 0;

  bool read(PyObject* given, Index length) {
    PyObject* sizes;
    shape[0] = length;
    if (given == Py_None) return true;
    if (!PyTuple_Check(given)) return refuse(NONE);
    if (!PyArg_ParseTuple(given, "O!O!SO!O!(O!dp)", routine_type, &routine, &PyTuple_Type, &inputs,
                          &ranks, &PyTuple_Type, &sources, &PyTuple_Type, &outputs, &PyTuple_Type,
                          &sizes, &work, &in_lanes)) {
      return false;
    }
    dimensions += PyTuple_GET_SIZE(sizes);
    if (dimensions > NPY_MAXDIMS || !(work >= 1) || PyTuple_GET_SIZE(inputs) != input_count() ||
        PyBytes_GET_SIZE(ranks) != input_count() || PyTuple_GET_SIZE(sources) != input_count() ||
        PyTuple_GET_SIZE(outputs) != output_count()) {
      return refuse(NONE);
    }
    for (Index d = 1; d < dimensions; d++) {
      shape[d] = PyLong_AsLongLong(PyTuple_GET_ITEM(sizes, d - 1));
      if (shape[d] < 1 || __builtin_mul_overflow(members, shape[d], &members)) return refuse(NONE);
    }
    return true;
  }

  Index input_count() const { return routine ? routine->code.input_count : 0; }
  Index output_count() const { return routine ? routine->code.output_count : 0; }
};

inline bool read_tracks(const Description& stage, Track* tracks) {
  for (Index o = 0; o < stage.output_count(); o++) {
    const Code& code = stage.routine->code;
    const Slot& slot = code.slots[code.output_slots[o]];
    PyObject* object = PyTuple_GET_ITEM(stage.outputs, o);
    if (!PyArray_CheckExact(object) || PyArray_NDIM(as_array(object)) != 3) return refuse(o);
    PyArrayObject* array = as_array(object);
    const Index rows = PyArray_DIM(array, 0), size = slot.rows * slot.columns;
    const Index bytes = element_bytes(code, slot);
    Argument row;
    if (!read_core(code, {stage.members, size, Form::dense, NONE}, object, 2, row) ||
        slot.form == Form::scalar || !PyArray_ISBEHAVED(array) ||
        (rows != 2 && rows != stage.shape[0]) || (size > 1 && row.across != bytes) ||
        (stage.members > 1 && row.down != size * bytes)) {
      return refuse(o);
    }
    tracks[o] = {row.data, PyArray_STRIDE(array, 0), rows == 2 ? -1 : 1,
                 stage.members * size * bytes};
  }
  return true;
}

// The inputs of a stage.
class Inputs {
 public:
  explicit Inputs(const Description& stage)
      : arguments(stage.input_count()),
        feeds(stage.input_count()),
        steps(stage.input_count() * stage.dimensions),
        numbers_(2 * stage.input_count()) {}

  bool read(const Description& stage, const Track* tracks, Index track_count) {
    if (!stage.routine) return true;
    const Call call{PySequence_Fast_ITEMS(stage.inputs),
                    PyBytes_AS_STRING(stage.ranks),
                    nullptr,
                    nullptr,
                    nullptr,
                    false};
    if (!read_inputs(stage.routine->code, call, stage.shape, stage.dimensions, arguments.data,
                     steps.data, numbers_.data)) {
      return false;
    }
    for (Index i = 0; i < stage.input_count(); i++) {
      Index& step = steps[i * stage.dimensions];
      if (PyObject* source = PyTuple_GET_ITEM(stage.sources, i); source != Py_None) {
        Index o = PyLong_AsLongLong(source);
        PyArrayObject* array = as_array(call.inputs[i]);
        if (o < 0 || o >= track_count || !PyArray_CheckExact(call.inputs[i]) ||
            !PyArray_ISCARRAY_RO(array) || PyArray_NBYTES(array) != tracks[o].bytes) {
          return refuse(i);
        }
        feeds[feed_count++] = {i, 0, tracks + o, nullptr};
      } else if (step) {
        feeds[feed_count++] = {i, step, nullptr, nullptr};
      }
      step = 0;
    }
    return true;
  }

  char* advance(const Feed& feed) {
    char*& data = arguments[feed.input].data;
    return data = feed.source ? feed.source->row : data + feed.step;
  }

  Table<Argument> arguments;
  Table<Feed> feeds;
  Table<Index> steps;
  Index feed_count = 0;

 private:
  Table<double> numbers_;
};

}  // namespace gmc
