// A plan as plain data, and what the module asks of a back end.
// gmc/codegen/instructions.py writes these records, field by field.
//
// Nothing here may have an inline function: each back end would compile it for its own
// instruction set, and the linker would keep any one of them.
#pragma once

#include <cstdint>

namespace gmc {

using Index = std::int64_t;
constexpr Index NONE = -1;

// clang-format off
#define GMC_OPERATIONS(X) \
  X(product) X(symv) X(gemmt) X(syr2k) X(trmm) X(trsm) X(trtrmm) X(trtrsm) X(lumm) X(lauum) \
  X(potrf) X(getrf) X(sytrf) X(getrs) X(sytrs) X(posv) X(gesv) X(sysv) \
  X(posv_mixed) X(gesv_mixed) X(sysv_mixed) X(trtri) X(poinv) X(geinv) X(getri) X(sytri) \
  X(copy) X(conj) X(scal) X(axpy) X(diagadd) X(diagmm) X(diagsv) X(diaginv) X(full) X(diag) \
  X(fill) X(half) X(permute) X(scalar) X(guard) X(mirror) X(require_nonzero) \
  X(diagdot) X(trace) X(logdet) X(detsign) X(headroom) X(built)

// Each is there for all four element types.
#define GMC_ROUTINES(X) \
  X(gemm) X(gemv) X(syrk) X(trmm) X(trsm) X(trmv) X(trsv) X(potrf) X(getrf) X(sytrf) X(syconv)

#define GMC_FLAGS(X) \
  X(LOWER) X(UNIT) X(CONJUGATE) X(EITHER_TRIANGLE) X(LDL) X(BY_ROWS) X(BY_COLUMNS) X(LONG) \
  X(PRODUCTS) X(LARGEST)

#define GMC_NAME(name) name,
enum class Operation : Index { GMC_OPERATIONS(GMC_NAME) };
enum class Routine { GMC_ROUTINES(GMC_NAME) count };
// The positions of bits. A LONG instruction is worth dropping the GIL and asking for threads.
enum Flag { GMC_FLAGS(GMC_NAME) };
#undef GMC_NAME
// clang-format on

enum ElementType : Index { FLOAT32, FLOAT64, COMPLEX64, COMPLEX128, ELEMENT_TYPES };
// A diagonal matrix is held as a column. A scalar is held in double precision.
enum class Form : Index { dense, diagonal, scalar };

// A value. The first slots are the inputs, which have no buffer.
struct Slot {
  Index rows, columns;
  Form form;
  Index buffer;
};

// Memory that is needed from one instruction to another. An output has no offset.
struct Buffer {
  Index elements, offset, output, last;
};

struct Operand {
  Index slot, transposed;
};

struct Power {
  Index slot, exponent, conjugated;
};

struct Multiplier {
  double real, imaginary;
  Index first_power, powers;
};

// z := alpha * operation(x, y) + beta * addend
struct Instruction {
  Operation operation;
  Index flags;
  Operand x, y, addend, z;
  // A diagonal matrix between a product's factors, where `transposed` stands for dividing. Or a
  // guard's further operands.
  Operand more[3];
  // Slots for the factors of x, if they may not overwrite it, and for their pivots.
  Index factors, pivots;
  Multiplier alpha, beta;
};

struct View;

// Code for exact sizes. It takes the slots, and returns a bit for each lane that it has doubts on.
using Built = unsigned (*)(const View*);
// The same on whole blocks of a stack, from a member on. It returns how many members it has done.
struct Argument;
using BuiltOnBlocks = Index (*)(const Argument*, char* const* outputs, Index first, Index count);

struct Code {
  ElementType type;
  const Instruction* instructions;
  const Slot* slots;
  const Buffer* buffers;
  const Power* powers;
  const Index* output_slots;
  Index instruction_count, slot_count, buffer_count, input_count, output_count;
  // In elements. Beyond its first `kept`, the workspace would raise the peak of memory.
  Index workspace, kept;
  // If the only instruction is `built`, the slots are the inputs and then the outputs. Either
  // function may be null. The ordinary instructions redo any problem that is in doubt.
  Built single, in_lanes;
  BuiltOnBlocks on_blocks;
  const Code* ordinary;
};

// Strides in elements, of which one is 1. In a buffer, zeros leave the layout to its first writer.
struct View {
  void* data;
  Index down, across;
};

// An argument as NumPy holds it: strides in bytes, and perhaps unaligned.
struct Argument {
  char* data;
  Index down, across;
  // One for each dimension of a stack.
  const Index* steps;
};

struct Stack {
  // The members that are still to run, counted along all dimensions.
  Index first, end, dimensions;
  const Index* shape;
  const Argument* inputs;
  // Each holds its members one after the other, by rows.
  char* const* outputs;
  bool in_lanes;
  // Of one member, in real multiplications.
  double work;
};

enum class Status { fine, no_memory, zero_diagonal, not_definite, zero_pivot, inaccurate };

struct Outcome {
  Status status;
  Index position, instruction, member;
};

struct Blas {
  void (*routines[ELEMENT_TYPES][static_cast<int>(Routine::count)])();
  Index level2_cache;
};

constexpr Index SCRATCH_BYTES = 640 * 1024;

// The bytes of one array that a block of members touches, at `start + first member * step`.
struct Stretch {
  std::uintptr_t start, step, bytes;
};

// What the next block of a stack will need. Kernels prefetch a few lines of it at each turn, so
// that memory and arithmetic are busy at the same time.
struct Lookahead {
  std::uintptr_t next, end, first_member;
  const Stretch *stretch, *last_stretch;
  Index lines_per_turn, turns;
};

struct Task;

struct Context {
  const Blas* blas;
  // This thread's SCRATCH_BYTES, aligned to a cache line.
  char* scratch;
  int threads;
  // BLAS may start threads of its own, so a task must not enter it.
  bool own_kernels_only;
  // Our factorizations also fail at a pivot within rounding of zero. The evaluation is then run
  // again with this set, and LAPACK decides.
  bool settles_pivots = false;
  // What the caller is to do while the other threads start on the next job.
  const Task* aside = nullptr;
  // A bit for each lane whose problem has to be run again on its own.
  unsigned troubled_lanes = 0;
  Lookahead* lookahead = nullptr;
};

// Where an output of a recurrence goes in this step. It has a row for each step, or two rows that
// take turns.
struct Track {
  char* row;
  Index step, turn, bytes;
};

// How an input changes from one step to the next: by so many bytes, or to the value of an output.
struct Motion {
  Index step, source;
};

struct Backend {
  Outcome (*execute)(const Code&, const Instruction&, View* slots, View* buffers, Context&);
  // The argument in place, or null data if it has to be copied.
  View (*view_of)(const Slot&, const Argument&);
  View (*copy_of)(const Slot&, const Argument&, void* memory, Context&);
  // Runs members for some hundredths of a second, and moves `first` past them.
  Outcome (*run_stack)(const Code&, Stack&, Context&);
  // Runs a stack again and again, in lanes that are set up once. After each round, `go_on` is told
  // whether all members were fine. It moves the stack's arrays on, which keep their alignment, or
  // else it returns false. It is null for the types that have no lanes.
  void (*repeat)(const Code&, const Stack&, Context&, bool (*go_on)(void*, bool), void* closure);
  // Does at most `count` steps, and returns how many, or NONE if it is not for this code. The views
  // are those of the slots and then of the buffers.
  Index (*run_over_time)(const Code&, View*, const Argument*, const Motion*, const Track*,
                         Index count, Context&);
};

#define GMC_DECLARE_BACKEND(set) \
  namespace set {                \
  template <ElementType>         \
  Backend backend();             \
  }
GMC_DECLARE_BACKEND(portable)
GMC_DECLARE_BACKEND(avx2)
GMC_DECLARE_BACKEND(avx512)
#undef GMC_DECLARE_BACKEND

}  // namespace gmc
