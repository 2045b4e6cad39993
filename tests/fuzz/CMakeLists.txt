option(GFSFS_FUZZ "Link the fuzz targets with libFuzzer, as tests/fuzz/run does" OFF)

# Each targets/NAME.c is the program fuzz_NAME: a seeded test, or else a fuzzer.
set(driver seeded.c)
if(GFSFS_FUZZ)
  set(driver libfuzzer.c)
endif()
add_library(support_fuzz OBJECT fuzz.c values.c ${driver})
target_link_libraries(support_fuzz PUBLIC gfsfs_master gfsfs_chunkd gfsfs_fuse)
add_custom_target(fuzz_targets)

file(GLOB targets CONFIGURE_DEPENDS targets/*.c)
foreach(source ${targets})
  get_filename_component(name ${source} NAME_WE)
  add_executable(fuzz_${name} ${source})
  target_link_libraries(fuzz_${name} PRIVATE support_fuzz)
  add_dependencies(fuzz_targets fuzz_${name})
  if(GFSFS_FUZZ)
    target_link_options(fuzz_${name} PRIVATE -fsanitize=fuzzer)
  else()
    add_test(NAME fuzz_${name} COMMAND fuzz_${name})
    set_tests_properties(fuzz_${name} PROPERTIES
      LABELS unit TIMEOUT 300 ENVIRONMENT "${environment}")
  endif()
endforeach()

# So that clang-tidy finds a command for the driver that is not linked.
if(NOT GFSFS_FUZZ)
  add_library(driver_libfuzzer OBJECT libfuzzer.c)
  target_link_libraries(driver_libfuzzer PRIVATE gfsfs_common)
endif()
