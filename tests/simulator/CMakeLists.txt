# gfsfs-sim is the product's own libraries, linked with another world.
# See docs/internals/simulator.md.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
add_library(simulator OBJECT ${sources} ../../master/main.c ../../chunkd/main.c)
target_compile_options(simulator PRIVATE -Wall -Wshadow)
target_link_libraries(simulator PRIVATE gfsfs_master gfsfs_chunkd gfsfs_fuse)
set_source_files_properties(../../master/main.c PROPERTIES COMPILE_DEFINITIONS main=master_main)
set_source_files_properties(../../chunkd/main.c PROPERTIES COMPILE_DEFINITIONS main=chunkd_main)

# Each __wrap_NAME that the simulator defines becomes the linker's option --wrap=NAME.
set(wraps ${CMAKE_CURRENT_BINARY_DIR}/wraps)
add_custom_command(OUTPUT ${wraps} DEPENDS $<TARGET_OBJECTS:simulator> COMMAND_EXPAND_LISTS VERBATIM
  COMMAND ${CMAKE_NM} --defined-only $<TARGET_OBJECTS:simulator>
          | sed -n "s/.* T __wrap_/--wrap=/p" > ${wraps})
add_custom_target(simulator_wraps DEPENDS ${wraps})

# The calls of a shared library would pass by the wrappers.
find_library(LMDB_ARCHIVE liblmdb.a REQUIRED HINTS ${LMDB_LIBRARY_DIRS})

function(simulator_program name)
  add_executable(${name} ${ARGN} $<TARGET_OBJECTS:simulator>)
  add_dependencies(${name} simulator_wraps)
  target_link_libraries(${name} PRIVATE
    "$<TARGET_FILE:gfsfs_master>" ${LMDB_ARCHIVE} gfsfs_chunkd gfsfs_fuse)
  add_dependencies(${name} gfsfs_master)
  target_link_options(${name} PRIVATE -no-pie LINKER:@${wraps})
  set_target_properties(${name} PROPERTIES LINK_DEPENDS "${wraps};$<TARGET_FILE:gfsfs_master>")
endfunction()

simulator_program(gfsfs-sim)

# `tests/sim --plant` writes a source file of the product here, with a bug in it.
set(planted ${CMAKE_CURRENT_BINARY_DIR}/planted.c)
if(NOT EXISTS ${planted})
  file(TOUCH ${planted})
endif()
simulator_program(gfsfs-sim-planted EXCLUDE_FROM_ALL ${planted})

add_executable(simulator_test_drive_file
  ../unit/simulator/test_drive_file.c world/drive_file.c world/dice.c world/now.c)
target_link_libraries(simulator_test_drive_file PRIVATE gfsfs_common PkgConfig::CMOCKA)
target_link_options(simulator_test_drive_file PRIVATE LINKER:--wrap=mmap64)
add_test(NAME simulator_test_drive_file COMMAND simulator_test_drive_file)
set_tests_properties(simulator_test_drive_file PROPERTIES LABELS unit ENVIRONMENT "${environment}")
