// Runs a recurrence. Each step is one routine on single operands, and then one on a stack of
// series.
#include "../threads/system.h"
#include "module.h"

namespace gmc {
namespace {

// Some tenths of a millisecond, beside which a look at the clock costs nothing.
constexpr double WORK_BETWEEN_LOOKS = 1e6;
constexpr double SECONDS_BETWEEN_SIGNALS = 0.05;

Index element_bytes(const Code& code, const Slot& slot) {
  constexpr Index BYTES[] = {4, 8, 8, 16};
  return BYTES[type_of(code, slot)];
}

// Lets other Python threads run while it lives.
class Released {
 public:
  Released() : state_(PyEval_SaveThread()), last_(now()) {}
  Released(const Released&) = delete;
  ~Released() { PyEval_RestoreThread(state_); }

  // If so, an error is set.
  bool is_interrupted() {
    if (now() - last_ < SECONDS_BETWEEN_SIGNALS) return false;
    PyEval_RestoreThread(state_);
    bool has_raised = PyErr_CheckSignals();
    state_ = PyEval_SaveThread();
    last_ = now();
    return has_raised;
  }

 private:
  PyThreadState* state_;
  double last_;
};

// Where an output goes in this step. It has a row for each step, or two rows that take turns.
struct Track {
  char* row;
  Index step, turn, bytes;

  void advance() {
    row += step;
    step *= turn;
  }
};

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
  Index shape[NPY_MAXDIMS], dimensions = 1;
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

  Index members = 1;
  Index input_count() const { return routine ? routine->code.input_count : 0; }
  Index output_count() const { return routine ? routine->code.output_count : 0; }
};

bool read_tracks(const Description& stage, Track* tracks) {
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

class Recurrence {
 public:
  Recurrence(const Description& single, Description& stacked, Index first_handed)
      : single_(single),
        stacked_(stacked),
        first_handed_(first_handed),
        track_count_(single.output_count() + stacked.output_count()),
        tracks_(track_count_),
        rows_(stacked.output_count()),
        single_inputs_(single),
        stacked_inputs_(stacked),
        code_(single.routine ? single.routine->code : Code{}),
        backend_(linkage.backends[code_.type]),
        views_(code_.slot_count + code_.buffer_count),
        destinations_(code_.output_count) {}

  bool prepare() {
    if (PyErr_Occurred() || !read_tracks(single_, tracks_.data) ||
        !read_tracks(stacked_, tracks_.data + code_.output_count) ||
        !single_inputs_.read(single_, tracks_.data, track_count_) ||
        !stacked_inputs_.read(stacked_, tracks_.data, track_count_)) {
      return false;
    }
    for (Index f = 0; f < stacked_inputs_.feed_count; f++) {
      const Feed& feed = stacked_inputs_.feeds[f];
      if (feed.input >= first_handed_ && !can_be_handed(feed)) return refuse(feed.input);
    }
    stacked_.shape[0] = 1;
    if (stacked_.routine) {
      Index given = stacked_.dimensions;
      stacked_.dimensions = merge_dimensions(stacked_.input_count(), stacked_.shape, given,
                                             stacked_inputs_.steps.data);
    }
    work_ = single_.work + stacked_.work * double(stacked_.members);
    threads_ = work_ >= LONG_WORK ? count_threads() : 1;
    context_ = {&linkage.blas, workspace_.scratch(), 1, false};
    return context_.scratch && bind_single();
  }

  // It stops at a failure or at a signal, and returns how many steps are done.
  Index run(Outcome& outcome, RoutineObject*& culprit) {
    const Index length = single_.shape[0], between_looks = Index(WORK_BETWEEN_LOOKS / work_);
    Released released;
    for (Index done = 0, until_look = between_looks;;) {
      culprit = single_.routine;
      if (!run_single(context_, released, outcome)) {
        if (outcome.status != Status::zero_pivot && outcome.status != Status::not_definite) {
          return done;
        }
        // No routine overwrites its inputs, so LAPACK can look at the same step.
        Context settling = context_;
        settling.settles_pivots = true;
        if (!run_single(settling, released, outcome)) return done;
      }
      culprit = stacked_.routine;
      if (culprit && !run_stacked(released, outcome)) return done;
      if (++done == length) return done;
      if (!until_look--) {
        if (released.is_interrupted()) return done;
        until_look = between_looks;
      }
      advance();
    }
  }

 private:
  View* buffers() const { return views_.data + code_.slot_count; }

  bool can_be_handed(const Feed& feed) const {
    if (!feed.source || feed.source - tracks_.data >= code_.output_count) return false;
    const Slot& from = code_.slots[code_.output_slots[feed.source - tracks_.data]];
    const Slot& to = stacked_.routine->code.slots[feed.input];
    return code_.type == stacked_.routine->code.type && from.rows == to.rows &&
           from.columns == to.columns && from.form == to.form;
  }

  // Every step has its values in the same places, but for those that it is fed and that it returns.
  bool bind_single() {
    auto room_for = [&](const Slot& slot) {
      return (slot.rows * slot.columns * element_bytes(code_, slot) + 63) / 64 * 64;
    };
    const Index element = element_bytes(code_, {});
    Index bytes = (code_.workspace * element + 63) / 64 * 64, next_copy = bytes;
    for (Index i = 0, f = 0; i < code_.input_count; i++) {
      const Feed* feed = single_inputs_.feeds.data + f;
      bool is_fed = f < single_inputs_.feed_count && feed->input == i;
      f += is_fed;
      if (!is_fed || feed->step % element_bytes(code_, code_.slots[i]) == 0) {
        views_[i] = backend_.view_of(code_.slots[i], single_inputs_.arguments[i]);
      }
      if (!views_[i].data) bytes += room_for(code_.slots[i]);
    }
    char* memory = workspace_.temporaries(bytes, 1);
    if (!memory) return false;
    for (Index i = 0; i < code_.input_count; i++) {
      if (views_[i].data) continue;
      copy_input(i, memory + next_copy);
      for (Index f = 0; f < single_inputs_.feed_count; f++) {
        if (single_inputs_.feeds[f].input == i) single_inputs_.feeds[f].copy = memory + next_copy;
      }
      next_copy += room_for(code_.slots[i]);
    }
    for (Index b = 0; b < code_.buffer_count; b++) {
      const Buffer& buffer = code_.buffers[b];
      if (buffer.output == NONE) {
        buffers()[b].data = memory + buffer.offset * element;
      } else {
        Index slot = code_.output_slots[buffer.output];
        buffers()[b] = views_[slot] = {tracks_[buffer.output].row, code_.slots[slot].columns, 1};
        destinations_[buffer.output] = buffers() + b;
      }
    }
    return true;
  }

  void copy_input(Index i, char* memory) {
    views_[i] = backend_.copy_of(code_.slots[i], single_inputs_.arguments[i], memory, context_);
  }

  bool run_single(Context& context, Released& released, Outcome& outcome) {
    for (Index i = 0; i < code_.instruction_count; i++) {
      const Instruction& in = code_.instructions[i];
      bool is_long = in.flags >> LONG & 1;
      context.threads = is_long ? threads_ : 1;
      const Outcome own = backend_.execute(code_, in, views_.data, buffers(), context);
      if (own.status != Status::fine) {
        outcome = {own.status, own.position, i, NONE};
        return false;
      }
      if (is_long && released.is_interrupted()) {
        outcome = {};
        return false;
      }
    }
    outcome.status = Status::fine;
    return true;
  }

  bool run_stacked(Released& released, Outcome& outcome) {
    const Code& code = stacked_.routine->code;
    for (Index f = 0; f < stacked_inputs_.feed_count; f++) {
      const Feed& feed = stacked_inputs_.feeds[f];
      if (feed.input < first_handed_) continue;
      // A factorization chooses its layout anew each time.
      const View& view = views_[code_.output_slots[feed.source - tracks_.data]];
      const Index element = element_bytes(code, {});
      Argument& argument = stacked_inputs_.arguments[feed.input];
      argument = {feed.source->row, view.down * element, view.across * element, argument.steps};
    }
    for (Index o = 0; o < code.output_count; o++) rows_[o] = tracks_[code_.output_count + o].row;
    Context context{&linkage.blas, context_.scratch, threads_, true};
    Stack stack{0,
                stacked_.members,
                stacked_.dimensions,
                stacked_.shape,
                stacked_inputs_.arguments.data,
                rows_.data,
                stacked_.in_lanes != 0,
                stacked_.work};
    while (true) {
      outcome = linkage.backends[code.type].run_stack(code, stack, context);
      if (outcome.status != Status::fine) return false;
      if (stack.first == stack.end) return true;
      if (released.is_interrupted()) return false;
    }
  }

  // A state is not copied: the next step reads it where this one has written it.
  void advance() {
    for (Index f = 0; f < single_inputs_.feed_count; f++) {
      const Feed& feed = single_inputs_.feeds[f];
      char* data = single_inputs_.advance(feed);
      if (feed.copy) copy_input(feed.input, feed.copy);
      else views_[feed.input].data = data;
    }
    for (Index f = 0; f < stacked_inputs_.feed_count; f++) {
      stacked_inputs_.advance(stacked_inputs_.feeds[f]);
    }
    for (Index o = 0; o < track_count_; o++) tracks_[o].advance();
    for (Index o = 0; o < code_.output_count; o++) destinations_[o]->data = tracks_[o].row;
  }

  const Description& single_;
  Description& stacked_;
  const Index first_handed_, track_count_;
  Table<Track> tracks_;
  Table<char*> rows_;
  Inputs single_inputs_, stacked_inputs_;
  // Of the routine on single operands.
  const Code code_;
  const Backend& backend_;
  Table<View> views_;
  Table<View*> destinations_;
  Workspace workspace_;
  Context context_{};
  double work_ = 0;
  int threads_ = 1;
};

}  // namespace

// It takes the length and the two stages, of which one may be None. The stack's inputs from
// `first_handed` on read the outputs of the same step. It returns None, or else the number of steps
// that are done and the error that the next one met.
PyObject* scan(PyObject*, PyObject* arguments) {
  long long length, first_handed;
  PyObject* given[2];
  Description single, stacked;
  if (!is_linked() ||
      !PyArg_ParseTuple(arguments, "LOOL", &length, &given[0], &given[1], &first_handed) ||
      !single.read(given[0], length) || !stacked.read(given[1], length)) {
    return nullptr;
  }
  if (length < 1 || single.dimensions > 1 || (!single.routine && !stacked.routine)) {
    return refuse(NONE), nullptr;
  }
  Recurrence recurrence(single, stacked, first_handed);
  if (!recurrence.prepare()) return nullptr;
  Outcome outcome{};
  RoutineObject* culprit = nullptr;
  long long done = recurrence.run(outcome, culprit);
  if (PyErr_Occurred()) return nullptr;
  if (outcome.status == Status::no_memory) return PyErr_NoMemory();
  if (outcome.status == Status::fine) Py_RETURN_NONE;
  return Py_BuildValue(
      "LN", done,
      PyObject_CallFunction(culprit->make_error, "iLLL", int(outcome.status),
                            (long long)outcome.instruction, (long long)outcome.position,
                            (long long)outcome.member));
}

}  // namespace gmc
