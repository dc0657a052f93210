cmake_minimum_required(VERSION 3.22)
project(gmc LANGUAGES NONE)

option(GMC_REQUIRE_ENGINE "Fail where the engine cannot be built" OFF)
option(GMC_STRICT "Treat warnings as errors" OFF)
set(GMC_SANITIZE "" CACHE STRING "Sanitizers to build with, as -fsanitize takes them")

# Without the engine gmc still runs, on SciPy's calls, and says so.
macro(do_without_engine reason)
  if(GMC_REQUIRE_ENGINE)
    message(FATAL_ERROR "gmc's engine cannot be built: ${reason}")
  endif()
  message(WARNING "gmc is installed without its engine: ${reason}")
  return()
endmacro()

# CMake gives up on a compiler that does not work, so a separate project tries it first.
file(WRITE "${CMAKE_BINARY_DIR}/probe/CMakeLists.txt"
  "cmake_minimum_required(VERSION 3.22)\nproject(probe CXX)\n")
execute_process(
  COMMAND "${CMAKE_COMMAND}" -S probe -B probe/build -G "${CMAKE_GENERATOR}"
    "-DCMAKE_MAKE_PROGRAM=${CMAKE_MAKE_PROGRAM}"
  WORKING_DIRECTORY "${CMAKE_BINARY_DIR}" RESULT_VARIABLE probe_failed OUTPUT_QUIET ERROR_QUIET)
if(probe_failed)
  do_without_engine("there is no working C++ compiler.")
endif()
enable_language(CXX)
find_package(Python COMPONENTS Interpreter Development.Module NumPy)
if(NOT Python_FOUND)
  do_without_engine("the headers of Python or NumPy are missing.")
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
set(engine "${CMAKE_SOURCE_DIR}/gmc/engine")

include(CheckCXXSourceCompiles)
set(CMAKE_REQUIRED_DEFINITIONS -DGMC_ISA=probe)
check_cxx_source_compiles("#include \"${engine}/threads/sharing.h\"\nint main() {}" has_vector_types)
if(NOT has_vector_types)
  do_without_engine("it needs GCC 10 or Clang 13 or later, and POSIX threads.")
endif()
check_cxx_source_compiles("#ifndef __x86_64__\n#error\n#endif\nint main() {}" is_x86)

add_compile_options(-Wall -Wextra -fno-exceptions -fno-rtti -fno-math-errno -ffp-contract=off)
# Fields that are joined into a vector cannot be forwarded from the stores that wrote them.
add_compile_options(-fno-tree-slp-vectorize)
if(GMC_STRICT)
  add_compile_options(-Werror)
endif()
if(GMC_SANITIZE)
  add_compile_definitions(GMC_SANITIZE)
  add_compile_options(-O1 -g1 -fsanitize=${GMC_SANITIZE} -fno-sanitize-recover=all)
  add_link_options(-fsanitize=${GMC_SANITIZE})
endif()

find_package(Threads REQUIRED)
file(GLOB module_sources CONFIGURE_DEPENDS "${engine}/module/*.cpp" "${engine}/threads/*.cpp")
Python_add_library(_native MODULE WITH_SOABI ${module_sources})
target_link_libraries(_native PRIVATE Python::NumPy Threads::Threads)

function(add_backend name)
  foreach(element FLOAT32 FLOAT64 COMPLEX64 COMPLEX128)
    set(part ${name}_${element})
    add_library(${part} OBJECT "${engine}/backend.cpp")
    target_compile_definitions(${part} PRIVATE GMC_ISA=${name} GMC_ELEMENT=${element})
    target_compile_options(${part} PRIVATE ${ARGN})
    target_link_libraries(_native PRIVATE ${part})
  endforeach()
endfunction()

add_backend(portable)
if(is_x86)
  target_compile_definitions(_native PRIVATE GMC_X86)
  add_backend(avx2 -mavx2 -mfma)
  add_backend(avx512 -mavx2 -mfma -mavx512f -mavx512dq -mavx512vl)
endif()

install(TARGETS _native DESTINATION gmc/engine)
