// Compiled once for each instruction set and element type: GMC_ISA and GMC_ELEMENT.
#include "over_time.h"
#include "stacks.h"

namespace gmc::GMC_ISA {
namespace {

constexpr ElementType TYPE = GMC_ELEMENT;
using Number = std::conditional_t<TYPE == FLOAT32 || TYPE == COMPLEX64, float, double>;
using E = std::conditional_t<TYPE == FLOAT32 || TYPE == FLOAT64, Number, Complex<Number>>;

Outcome execute(const Code& code, const Instruction& in, View* slots, View* buffers,
                Context& context) {
  const Frame<E> frame{code, slots, buffers};
  return compute(frame, in, frame.operands_of(in), context);
}

}  // namespace

template <>
Backend backend<TYPE>() {
  return {execute,
          view_of<E>,
          copy_of<E>,
          run_stack<E>,
          is_real<E> ? repeat_in_lanes<E> : nullptr,
          run_over_time<E>};
}

}  // namespace gmc::GMC_ISA
