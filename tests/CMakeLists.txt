pkg_check_modules(CMOCKA REQUIRED IMPORTED_TARGET cmocka)
pkg_check_modules(LMDB REQUIRED IMPORTED_TARGET lmdb) # to make stores of format 1, and as a model

# ASan's default quarantine has every program touch 256 MiB of new memory.
set(environment G_SLICE=always-malloc G_DEBUG=fatal-criticals
  ASAN_OPTIONS=quarantine_size_mb=16:malloc_context_size=12)

add_library(seeds OBJECT unit/seeds.c)
target_link_libraries(seeds PRIVATE PkgConfig::LIBS)

# Each unit/FOLDER/test_*.c is one program. Other sources beside it are shared by those programs.
foreach(folder common master chunkd fuse)
  file(GLOB tests CONFIGURE_DEPENDS unit/${folder}/test_*.c)
  file(GLOB support CONFIGURE_DEPENDS unit/${folder}/*.c)
  list(FILTER support EXCLUDE REGEX "/test_[^/]*$")
  set(libraries gfsfs_${folder} PkgConfig::CMOCKA PkgConfig::LMDB)
  if(support)
    add_library(support_${folder} STATIC ${support})
    target_link_libraries(support_${folder} PUBLIC ${libraries})
    set(libraries support_${folder})
  endif()
  foreach(source ${tests})
    get_filename_component(name ${source} NAME_WE)
    add_executable(${folder}_${name} ${source} $<TARGET_OBJECTS:seeds>)
    target_link_libraries(${folder}_${name} PRIVATE ${libraries})
    target_link_options(${folder}_${name} PRIVATE LINKER:--wrap=g_rand_new_with_seed)
    add_test(NAME ${folder}_${name} COMMAND ${folder}_${name})
    set_tests_properties(${folder}_${name} PROPERTIES
      LABELS unit TIMEOUT 300 ENVIRONMENT "${environment}")
  endforeach()
endforeach()

foreach(counted scan_next store_get store_put rows_find apply_record)
  target_link_options(master_test_costs PRIVATE LINKER:--wrap=${counted})
endforeach()
target_link_options(master_test_backup_start PRIVATE LINKER:--wrap=committer_apply)

# Each benchmarks/NAME.c is the program NAME, and may use any of the libraries.
file(GLOB benchmarks CONFIGURE_DEPENDS benchmarks/*.c)
foreach(source ${benchmarks})
  get_filename_component(name ${source} NAME_WE)
  add_executable(${name} ${source})
  target_link_libraries(${name} PRIVATE gfsfs_master gfsfs_chunkd gfsfs_fuse)
endforeach()

# For the warnings and the lint. The tests that preload it compile it themselves, unsanitized.
add_library(lagging_disk OBJECT cluster/lagging_disk.c)

add_subdirectory(fuzz)
add_subdirectory(simulator)

# Debian's pytest is installed for Debian's own interpreter.
find_program(GFSFS_PYTHON python3 HINTS /usr/bin)
add_test(NAME cluster
  COMMAND ${GFSFS_PYTHON} -B -m pytest -q -n 3 ${CMAKE_CURRENT_SOURCE_DIR}/cluster)
set_tests_properties(cluster PROPERTIES
  LABELS cluster TIMEOUT 3600 ENVIRONMENT TEST_BIN=${CMAKE_RUNTIME_OUTPUT_DIRECTORY})
