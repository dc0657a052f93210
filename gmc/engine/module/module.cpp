// The module gmc.engine._native, and its link to a BLAS and to an instruction set.
#define GMC_IMPORTS_NUMPY
#include "module.h"

#include <unistd.h>
#ifdef GMC_X86
#include <cpuid.h>
#endif

namespace gmc {

Linkage linkage;
PyTypeObject *routine_type, *shortcut_type;

namespace {

struct InstructionSet {
  const char* name;
  Backend backends[ELEMENT_TYPES];
};

#define GMC_EACH_TYPE(function) \
  {function<FLOAT32>(), function<FLOAT64>(), function<COMPLEX64>(), function<COMPLEX128>()}
#define GMC_SET(set) \
  InstructionSet { #set, GMC_EACH_TYPE(set::backend) }

// Those that this processor can run, the widest first.
int find_instruction_sets(InstructionSet (&found)[3]) {
  int count = 0;
#ifdef GMC_X86
  // A set needs the processor's instructions, and an operating system that saves its registers.
  constexpr unsigned AVX_STATE = 0x06, AVX512_STATE = 0xe6;
  auto has = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned unused, basic = 0, extended = 0, saved = 0;
  __get_cpuid(1, &unused, &unused, &basic, &unused);
  __get_cpuid_count(7, 0, &unused, &extended, &unused, &unused);
  if (has(basic, bit_OSXSAVE)) __asm__ volatile("xgetbv" : "=a"(saved), "=d"(unused) : "c"(0));
  if (has(saved, AVX_STATE) && has(basic, bit_FMA) && has(extended, bit_AVX2)) {
    if (has(saved, AVX512_STATE) && has(extended, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL)) {
      found[count++] = GMC_SET(avx512);
    }
    found[count++] = GMC_SET(avx2);
  }
#endif
  found[count++] = GMC_SET(portable);
  return count;
}

Index level2_cache() {
  constexpr Index LEAST = 256 * 1024;
#ifdef _SC_LEVEL2_CACHE_SIZE
  Index size = sysconf(_SC_LEVEL2_CACHE_SIZE);
  if (size >= LEAST) return size;
#endif
  return 2 * LEAST;
}

template <class Function>
Function function_at(PyObject* address) {
  return reinterpret_cast<Function>(PyLong_AsVoidPtr(address));
}

PyObject* link(PyObject*, PyObject* arguments) {
  constexpr int ROUTINES = int(Routine::count);
  PyObject *addresses, *counters[2];
  int position, most_threads;
  InstructionSet sets[3];
  if (!PyArg_ParseTuple(arguments, "iO!(OO)i", &position, &PyTuple_Type, &addresses, &counters[0],
                        &counters[1], &most_threads)) {
    return nullptr;
  }
  if (position < 0 || position >= find_instruction_sets(sets) ||
      PyTuple_GET_SIZE(addresses) != ELEMENT_TYPES * ROUTINES) {
    return PyErr_Format(PyExc_ValueError, "The instruction set or the table of routines is wrong.");
  }
  Blas blas;
  for (int i = 0; i < ELEMENT_TYPES * ROUTINES; i++) {
    blas.routines[i / ROUTINES][i % ROUTINES] =
        function_at<void (*)()>(PyTuple_GET_ITEM(addresses, i));
  }
  auto first = function_at<int (*)()>(counters[0]), second = function_at<int (*)()>(counters[1]);
  blas.level2_cache = level2_cache();
  if (PyErr_Occurred()) return nullptr;
  linkage = {blas, {}, {first, second}, most_threads};
  memcpy(linkage.backends, sets[position].backends, sizeof linkage.backends);
  Py_RETURN_NONE;
}

PyObject* release_workspace(PyObject*, PyObject*) {
  Workspace::release_idle();
  dismiss_workers();
  Py_RETURN_NONE;
}

// The caller keeps the memory for the records until it calls this again.
PyObject* pretend_threads(PyObject*, PyObject* arguments) {
  int threads;
  Py_buffer log{};
  if (!PyArg_ParseTuple(arguments, "i|w*", &threads, &log)) return nullptr;
  Index count = pretend(threads > 0 ? threads : 0, static_cast<TaskRecord*>(log.buf),
                        log.len / Index{sizeof(TaskRecord)});
  if (log.obj) PyBuffer_Release(&log);
  return PyLong_FromLongLong(count);
}

PyObject* threads(PyObject*, PyObject*) {
  return is_linked() ? PyLong_FromLong(count_threads()) : nullptr;
}

PyMethodDef functions[] = {{"link", link, METH_VARARGS, nullptr},
                           {"release_workspace", release_workspace, METH_NOARGS, nullptr},
                           {"pretend", pretend_threads, METH_VARARGS, nullptr},
                           {"threads", threads, METH_NOARGS, nullptr},
                           {"scan", scan, METH_VARARGS, nullptr},
                           {}};
PyModuleDef definition{
    PyModuleDef_HEAD_INIT, "_native", nullptr, -1, functions, nullptr, nullptr, nullptr, nullptr};

bool add_type(PyObject* module, PyType_Spec& spec, PyTypeObject** kept = nullptr) {
  Reference type(PyType_FromSpec(&spec));
  if (!type || PyModule_AddType(module, reinterpret_cast<PyTypeObject*>(type.get()))) return false;
  if (kept) *kept = reinterpret_cast<PyTypeObject*>(type.release());
  return true;
}

}  // namespace
}  // namespace gmc

#define GMC_WORD(name) #name " "

PyMODINIT_FUNC PyInit__native() {
  using namespace gmc;
  import_array();
  InstructionSet sets[3];
  char names[64] = "";
  for (int i = 0, count = find_instruction_sets(sets); i < count; i++) {
    strcat(strcat(names, sets[i].name), " ");
  }
  Reference module(PyModule_Create(&definition));
  if (!module || !add_type(module.get(), routine_spec, &routine_type) ||
      !add_type(module.get(), shortcut_spec, &shortcut_type) ||
      !add_type(module.get(), dispatcher_spec) ||
      PyModule_AddFunctions(module.get(), structure_functions) ||
      PyModule_AddStringConstant(module.get(), "INSTRUCTION_SETS", names) ||
      PyModule_AddStringConstant(module.get(), "OPERATIONS", GMC_OPERATIONS(GMC_WORD)) ||
      PyModule_AddStringConstant(module.get(), "ROUTINES", GMC_ROUTINES(GMC_WORD)) ||
      PyModule_AddStringConstant(module.get(), "FLAGS", GMC_FLAGS(GMC_WORD))) {
    return nullptr;
  }
  return module.release();
}
