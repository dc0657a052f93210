// The functions behind gmc/structured: loops over band and sparse matrices.
#include "module.h"

namespace gmc {

PyMethodDef structure_functions[] = {{}};

}  // namespace gmc
