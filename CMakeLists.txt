cmake_minimum_required(VERSION 3.18)
project(diagccmc LANGUAGES CXX)

option(DIAGCCMC_WERROR "Treat compiler warnings as errors" OFF)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(OpenMP REQUIRED)

# The same source is built once per instruction set, and the import picks what the CPU can run.
function(add_kernel name sources)
  list(TRANSFORM sources PREPEND diagccmc_core/kernel/)
  nanobind_add_module(${name} NOMINSIZE NOSTRIP NB_SUPPRESS_WARNINGS NB_DOMAIN ${name} ${sources})
  target_compile_features(${name} PRIVATE cxx_std_20)
  target_compile_definitions(${name} PRIVATE KERNEL_NAME=${name})
  target_compile_options(${name} PRIVATE -Wall -Wextra ${ARGN}
                         $<$<BOOL:${DIAGCCMC_WERROR}>:-Werror>)
  target_link_libraries(${name} PRIVATE OpenMP::OpenMP_CXX)
  install(TARGETS ${name} LIBRARY DESTINATION diagccmc_core/kernel)
endfunction()

# Without fused multiply-adds, every build of the sampler rounds alike.
set(dense dense/bindings.cpp spatial/bindings.cpp hybrid/bindings.cpp atomic/bindings.cpp)
add_kernel(_portable bindings.cpp -ffp-contract=off)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  set(avx2 -mavx2 -mbmi -mbmi2 -mpopcnt -mpclmul)
  set(avx512 ${avx2} -mavx512f -mavx512vl -mavx512dq -mavx512bw -mprefer-vector-width=512)
  add_kernel(_avx2 bindings.cpp -ffp-contract=off ${avx2})
  add_kernel(_dense_avx512 "${dense}" -mfma ${avx512})
  add_kernel(_dense_avx2 "${dense}" -mfma ${avx2})
  add_kernel(_dense_wide "${dense}" -DWIDE_IDS -mfma ${avx2})
  # Few processors need this one. It serves them for rows of any length, and is compiled quickly.
  add_kernel(_dense "${dense}" -DWIDE_IDS -O2)
else()
  add_kernel(_dense "${dense}")
  add_kernel(_dense_wide "${dense}" -DWIDE_IDS)
endif()

# Psi4 loads this by its path, and looks in it for a symbol with the file's name.
add_library(diagccmc_options MODULE diagccmc_psi4/diagccmc_options.cpp)
set_target_properties(diagccmc_options PROPERTIES PREFIX "" SUFFIX ".so")
install(TARGETS diagccmc_options LIBRARY DESTINATION diagccmc_psi4)

install(FILES __init__.py pymodule.py DESTINATION diagccmc)
