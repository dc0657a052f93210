// Runs a recurrence. Each step is one routine on single operands, and then one on a stack of
// series.
#include "../threads/system.h"
#include "tracks.h"

namespace gmc {
namespace {

// Half a millisecond of tiny steps, and a few of large ones. Beside that it costs nothing to look
// at the clock and bind the step anew.
constexpr double WORK_BETWEEN_LOOKS = 1e8;
constexpr double SECONDS_BETWEEN_SIGNALS = 0.05;

// Lets other Python threads run, and takes the GIL now and then to hear Ctrl-C.
class Gil {
 public:
  void release() {
    state_ = PyEval_SaveThread();
    last_ = now();
  }
  void take() { PyEval_RestoreThread(state_); }

  // If so, an error is set.
  bool is_interrupted() {
    if (now() - last_ < SECONDS_BETWEEN_SIGNALS) return false;
    take();
    bool has_raised = PyErr_CheckSignals();
    release();
    return has_raised;
  }

 private:
  PyThreadState* state_ = nullptr;
  double last_ = 0;
};

class Recurrence {
 public:
  Recurrence(const Description& single, Description& stacked, Index first_handed)
      : single_(single),
        stacked_(stacked),
        length_(single.shape[0]),
        first_handed_(first_handed),
        track_count_(single.output_count() + stacked.output_count()),
        tracks_(track_count_),
        rows_(stacked.output_count()),
        single_inputs_(single),
        stacked_inputs_(stacked),
        code_(single.routine ? single.routine->code : Code{}),
        backend_(linkage.backends[code_.type]),
        views_(code_.slot_count + code_.buffer_count),
        destinations_(code_.output_count),
        motions_(code_.input_count) {}

  bool prepare() {
    if (PyErr_Occurred() || !read_tracks(single_, tracks_.data) ||
        !read_tracks(stacked_, tracks_.data + code_.output_count) ||
        !single_inputs_.read(single_, tracks_.data, track_count_) ||
        !stacked_inputs_.read(stacked_, tracks_.data, track_count_)) {
      return false;
    }
    work_ = single_.work + stacked_.work * double(stacked_.members);
    until_look_ = Index(WORK_BETWEEN_LOOKS / work_);
    threads_ = work_ >= LONG_WORK ? count_threads() : 1;
    if (stacked_.routine && !prepare_stack()) return false;
    context_ = {&linkage.blas, workspace_.scratch(), 1, false};
    if (!context_.scratch || !bind_single()) return false;
    if (!stacked_.routine) prepare_loop();
    return true;
  }

  // Returns None, or else the number of steps that are done and the error that the next one met.
  PyObject* run() {
    gil_.release();
    run_steps();
    gil_.take();
    if (PyErr_Occurred()) return nullptr;
    if (failure_.status == Status::fine) Py_RETURN_NONE;
    if (failure_.status == Status::no_memory) return PyErr_NoMemory();
    const RoutineObject* routine = failure_.member == NONE ? single_.routine : stacked_.routine;
    PyObject* error = PyObject_CallFunction(
        routine->make_error, "iLLL", int(failure_.status), (long long)failure_.instruction,
        (long long)failure_.position, (long long)failure_.member);
    return Py_BuildValue("LN", (long long)done_, error);
  }

 private:
  View* buffers() const { return views_.data + code_.slot_count; }

  // It stops at a failure, or at a signal with an error set.
  void run_steps() {
    if (!begin_step()) return;
    if (!keeps_lanes_) {
      while ((!stacked_.routine || run_stacked()) && next_step()) {
      }
      return;
    }
    // The ordinary way either copes with a member that has failed, or says what is wrong with it.
    auto go_on = [](void* closure, bool is_fine) {
      auto* self = static_cast<Recurrence*>(closure);
      return (is_fine || self->run_stacked()) && self->next_step();
    };
    const Code& code = stacked_.routine->code;
    Context context = stack_context();
    linkage.backends[code.type].repeat(code, whole_stack(), context, go_on, this);
  }

  bool prepare_stack() {
    const Code& code = stacked_.routine->code;
    keeps_lanes_ = stacked_.in_lanes && linkage.backends[code.type].repeat &&
                   stacked_.work * double(stacked_.members) < 2 * WORK_FOR_A_THREAD;
    for (Index f = 0; f < stacked_inputs_.feed_count; f++) {
      const Feed& feed = stacked_inputs_.feeds[f];
      if (feed.input >= first_handed_ && !can_be_handed(feed)) return refuse(feed.input);
      keeps_lanes_ &= feed.step % element_bytes(code, {}) == 0;
    }
    stacked_.shape[0] = 1;
    stacked_.dimensions = merge_dimensions(code.input_count, stacked_.shape, stacked_.dimensions,
                                           stacked_inputs_.steps.data);
    return true;
  }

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

  void prepare_loop() {
    for (Index i = 0; i < code_.input_count; i++) motions_[i] = {0, NONE};
    for (Index f = 0; f < single_inputs_.feed_count; f++) {
      const Feed& feed = single_inputs_.feeds[f];
      // Built code reads items where they lie.
      if (feed.copy && (feed.source || code_.on_blocks)) return;
      motions_[feed.input] = {feed.step, feed.source ? feed.source - tracks_.data : NONE};
    }
    has_loop_ = true;
  }

  // Does steps up to the next look at the clock, and stays at the last. It may do none.
  bool run_loop() {
    const Index left = length_ - done_, count = left <= until_look_ ? left : until_look_ + 1;
    // Built code that is all of a step has its loop where that of a stack would be.
    auto built = reinterpret_cast<BuiltOverTime>(reinterpret_cast<void (*)()>(code_.on_blocks));
    const Index run =
        built ? built(views_.data, motions_.data, tracks_.data, count)
              : backend_.run_over_time(code_, views_.data, single_inputs_.arguments.data,
                                       motions_.data, tracks_.data, count, context_);
    has_loop_ = run != NONE;
    const Index skipped = run - 1;
    if (skipped < 0) return false;
    for (Index i = 0; i < code_.input_count; i++) {
      single_inputs_.arguments[i].data += skipped * motions_[i].step;
    }
    for (Index o = 0; o < track_count_; o++) skip(tracks_[o], skipped);
    done_ += skipped;
    until_look_ -= skipped;
    return true;
  }

  void copy_input(Index i, char* memory) {
    views_[i] = backend_.copy_of(code_.slots[i], single_inputs_.arguments[i], memory, context_);
  }

  // Does all of a step but its stack. Like the next three, it returns whether to go on.
  bool begin_step() {
    if (has_loop_ && run_loop()) return true;
    // Code for exact sizes takes less time than the way to it through the back end.
    bool is_done = code_.single && !code_.single(views_.data);
    if (!is_done && !run_single(context_)) {
      if (failure_.status != Status::zero_pivot && failure_.status != Status::not_definite) {
        return false;
      }
      // No routine overwrites its inputs, so LAPACK can look at the same step.
      Context settling = context_;
      settling.settles_pivots = true;
      failure_ = {};
      if (!run_single(settling)) return false;
    }
    if (stacked_.routine) hand_over();
    return true;
  }

  bool next_step() {
    if (++done_ == length_) return false;
    if (!until_look_--) {
      if (gil_.is_interrupted()) return false;
      until_look_ = Index(WORK_BETWEEN_LOOKS / work_);
    }
    advance();
    return begin_step();
  }

  bool run_single(Context& context) {
    for (Index i = 0; i < code_.instruction_count; i++) {
      const Instruction& in = code_.instructions[i];
      bool is_long = in.flags >> LONG & 1;
      context.threads = is_long ? threads_ : 1;
      const Outcome outcome = backend_.execute(code_, in, views_.data, buffers(), context);
      if (outcome.status != Status::fine) {
        failure_ = {outcome.status, outcome.position, i, NONE};
        return false;
      }
      if (is_long && gil_.is_interrupted()) return false;
    }
    return true;
  }

  bool run_stacked() {
    const Code& code = stacked_.routine->code;
    Context context = stack_context();
    for (Stack stack = whole_stack();;) {
      failure_ = linkage.backends[code.type].run_stack(code, stack, context);
      if (failure_.status != Status::fine) return false;
      if (stack.first == stack.end) return true;
      if (gil_.is_interrupted()) return false;
    }
  }

  Context stack_context() const { return {&linkage.blas, context_.scratch, threads_, true}; }

  Stack whole_stack() const {
    const Description& s = stacked_;
    const Argument* inputs = stacked_inputs_.arguments.data;
    return {0, s.members, s.dimensions, s.shape, inputs, rows_.data, s.in_lanes != 0, s.work};
  }

  void hand_over() {
    const Code& code = stacked_.routine->code;
    const Index element = element_bytes(code, {});
    for (Index f = 0; f < stacked_inputs_.feed_count; f++) {
      const Feed& feed = stacked_inputs_.feeds[f];
      if (feed.input < first_handed_) continue;
      // A factorization chooses its layout anew each time.
      const View& view = views_[code_.output_slots[feed.source - tracks_.data]];
      Argument& argument = stacked_inputs_.arguments[feed.input];
      argument = {feed.source->row, view.down * element, view.across * element, argument.steps};
    }
    for (Index o = 0; o < code.output_count; o++) rows_[o] = tracks_[code_.output_count + o].row;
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
    for (Index o = 0; o < track_count_; o++) skip(tracks_[o], 1);
    for (Index o = 0; o < code_.output_count; o++) {
      destinations_[o]->data = views_[code_.output_slots[o]].data = tracks_[o].row;
    }
  }

  const Description& single_;
  Description& stacked_;
  const Index length_, first_handed_, track_count_;
  Table<Track> tracks_;
  Table<char*> rows_;
  Inputs single_inputs_, stacked_inputs_;
  // Of the routine on single operands.
  const Code code_;
  const Backend& backend_;
  Table<View> views_;
  Table<View*> destinations_;
  Table<Motion> motions_;
  Workspace workspace_;
  Context context_{};
  double work_ = 0;
  int threads_ = 1;
  bool keeps_lanes_ = false, has_loop_ = false;
  Gil gil_;
  Index done_ = 0, until_look_ = 0;
  Outcome failure_{};
};

}  // namespace

// It takes the length and the two stages, of which one may be None. The stack's inputs from
// `first_handed` on read the outputs of the same step.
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
  return recurrence.prepare() ? recurrence.run() : nullptr;
}

}  // namespace gmc
