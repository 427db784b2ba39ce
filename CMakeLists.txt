cmake_minimum_required(VERSION 3.21...4.1)
project(longcov LANGUAGES CXX)

option(LONGCOV_WERROR "Treat compiler warnings as errors" OFF)
set(LONGCOV_SANITIZE "" CACHE STRING "Sanitizers for the core, such as address,undefined")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
# Python for Windows has no C++ runtime, and an old one from another package crashes std::mutex.
set(CMAKE_MSVC_RUNTIME_LIBRARY "MultiThreaded$<$<CONFIG:Debug>:Debug>")
# A target is one translation unit, so that Eigen's templates are not compiled for each file.
set(CMAKE_UNITY_BUILD ON)
set(CMAKE_UNITY_BUILD_BATCH_SIZE 0)

set(PYBIND11_FINDPYTHON ON)
find_package(pybind11 CONFIG REQUIRED)
find_package(Eigen3 3.4 CONFIG REQUIRED PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)
find_package(Threads REQUIRED)

file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)
file(GLOB_RECURSE kernels CONFIGURE_DEPENDS cpp/*.cpp)
list(REMOVE_ITEM kernels ${bindings})

include_directories(cpp)
link_libraries(Eigen3::Eigen Threads::Threads)
add_compile_definitions(EIGEN_DONT_PARALLELIZE)

if(MSVC)
  add_compile_options(/bigobj /utf-8 /permissive- /Zc:lambda)
else()
  # Neither flag changes a result; they let loops with a branch or a root be vectorised.
  add_compile_options(-fno-trapping-math -fno-math-errno)
  add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wno-sign-conversion)
  if(LONGCOV_WERROR)
    add_compile_options(-Werror)
  endif()
  if(LONGCOV_SANITIZE)
    add_compile_options(-fsanitize=${LONGCOV_SANITIZE} -fno-sanitize-recover=all -UNDEBUG)
    add_link_options(-fsanitize=${LONGCOV_SANITIZE})
    set(kernel_flags -O1)
    set(binding_flags -O0)
  else()
    # At -O3 the bindings would be a third of the build. Their only loops copy and check.
    set(binding_flags -O1 -ftree-vectorize)
    if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
      # In so large a unit, GCC would stop inlining before it reached every inner loop.
      set(kernel_flags --param=inline-unit-growth=100)
    endif()
  endif()
endif()

if(MINGW)
  add_link_options(-static)  # Python would not find MinGW's own DLLs.
  if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
    # GCC keeps AVX2 registers on a stack that it aligns to only 16 bytes (its bug 54412).
    add_compile_options(-Wa,-mbig-obj,-muse-unaligned-vector-move)
  endif()
endif()

# Eigen compiled with different flags must not share a library, so each instruction set gets a
# module of its own. python/longcov/_core picks one at import.
function(add_core name)
  add_library(${name}_kernels OBJECT ${kernels})
  target_compile_options(${name}_kernels PRIVATE ${kernel_flags} ${ARGN})

  add_library(${name}_bindings OBJECT ${bindings})
  target_compile_options(${name}_bindings PRIVATE ${binding_flags} ${ARGN})
  target_compile_definitions(${name}_bindings PRIVATE LONGCOV_MODULE=${name})
  target_link_libraries(${name}_bindings PRIVATE pybind11::module)

  # Of an inline function that both hold, the linker keeps the first copy: the faster one.
  pybind11_add_module(${name} MODULE NO_EXTRAS $<TARGET_OBJECTS:${name}_kernels>
                      $<TARGET_OBJECTS:${name}_bindings>)
  install(TARGETS ${name} DESTINATION longcov/_core)
endfunction()

add_core(_core_baseline)

if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$" AND CMAKE_SIZEOF_VOID_P EQUAL 8
   AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64" AND NOT LONGCOV_SANITIZE)
  if(MSVC)
    add_core(_core_avx2 /arch:AVX2)
  else()
    add_core(_core_avx2 -mavx2 -mfma -ffp-contract=fast)
  endif()
endif()
