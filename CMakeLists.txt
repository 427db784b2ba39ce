cmake_minimum_required(VERSION 3.21...4.1)
project(longcov LANGUAGES CXX)

option(LONGCOV_WERROR "Treat compiler warnings as errors" OFF)
set(LONGCOV_SANITIZE "" CACHE STRING "Sanitizers for the core, such as address,undefined")

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)

set(PYBIND11_FINDPYTHON ON)
find_package(pybind11 CONFIG REQUIRED)
find_package(Eigen3 3.4 CONFIG REQUIRED PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)
find_package(Threads REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS cpp/*.cpp)

# Eigen compiled with different flags must not share a library, so each instruction set gets a
# module of its own. python/longcov/_core picks one at import.
function(add_core name)
  pybind11_add_module(${name} MODULE NO_EXTRAS ${sources})
  # One translation unit parses Eigen and pybind11 once, which halves the build's time.
  set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(${name} PRIVATE cpp)
  target_link_libraries(${name} PRIVATE Eigen3::Eigen Threads::Threads)
  target_compile_definitions(${name} PRIVATE LONGCOV_MODULE=${name} EIGEN_DONT_PARALLELIZE)
  target_compile_options(${name} PRIVATE ${ARGN})
  if(MSVC)
    target_compile_options(${name} PRIVATE /bigobj /utf-8)
  else()
    # Neither flag changes a result; they let loops with a branch or a root be vectorised.
    target_compile_options(${name} PRIVATE -fno-trapping-math -fno-math-errno)
    # In so large a unit, GCC would stop inlining before it reached every inner loop.
    if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND NOT LONGCOV_SANITIZE)
      target_compile_options(${name} PRIVATE --param=inline-unit-growth=100)
    endif()
    target_compile_options(${name} PRIVATE -Wall -Wextra -Wpedantic -Wshadow -Wconversion
                                           -Wno-sign-conversion)
    if(LONGCOV_WERROR)
      target_compile_options(${name} PRIVATE -Werror)
    endif()
    if(LONGCOV_SANITIZE)
      target_compile_options(${name} PRIVATE -fsanitize=${LONGCOV_SANITIZE} -O1 -UNDEBUG
                                             -fno-sanitize-recover=all)
      target_link_options(${name} PRIVATE -fsanitize=${LONGCOV_SANITIZE})
    endif()
  endif()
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
