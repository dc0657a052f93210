// What a recurrence asks of a back end: to run a stack again and again, in lanes that are set up
// once. On a few dozen members, setting them up takes longer than the arithmetic.
#pragma once

#include "instructions.h"

namespace gmc {

// After each round, `go_on` is told whether all members were fine. It moves the stack's arrays on,
// which keep their alignment, or else it returns false.
using Repeat = void(const Code&, const Stack&, Context&, bool (*go_on)(void*, bool), void* closure);

#define GMC_DECLARE_REPEAT(set) \
  namespace set {               \
  template <ElementType>        \
  Repeat* repeat();             \
  }
GMC_DECLARE_REPEAT(portable)
GMC_DECLARE_REPEAT(avx2)
GMC_DECLARE_REPEAT(avx512)
#undef GMC_DECLARE_REPEAT

}  // namespace gmc
