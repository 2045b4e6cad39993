cmake_minimum_required(VERSION 3.18)
project(gfsfs VERSION 0.2.0 LANGUAGES C)

option(GFSFS_WERROR "Treat warnings in the source as errors" OFF)
option(GFSFS_SANITIZE "Build with AddressSanitizer and UndefinedBehaviorSanitizer" OFF)
option(GFSFS_TESTS "Build the tests, which need cmocka" OFF)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE RelWithDebInfo CACHE STRING "" FORCE)
endif()
set(CMAKE_C_STANDARD 11)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/bin)

include(GNUInstallDirs)
find_package(Threads REQUIRED)
find_package(PkgConfig REQUIRED)
pkg_check_modules(LIBS REQUIRED IMPORTED_TARGET
  glib-2.0 jansson libcurl libmicrohttpd libisal libcrypto libssl gnutls yaml-0.1 libsystemd
  libzstd libnghttp2>=1.47)
pkg_check_modules(FUSE REQUIRED IMPORTED_TARGET fuse3>=3.12)

add_compile_definitions(_GNU_SOURCE _FILE_OFFSET_BITS=64 GFSFS_VERSION="${PROJECT_VERSION}")
add_link_options(LINKER:--as-needed)
if(GFSFS_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer)
  add_link_options(-fsanitize=address,undefined)
endif()

set(STRICT -Wall -Wextra -Wconversion -Wshadow -Wstrict-prototypes -Wmissing-prototypes)
if(GFSFS_WERROR)
  list(APPEND STRICT -Werror)
endif()

# Everything in FOLDER but its main.c becomes the library gfsfs_FOLDER, which the tests link too.
function(gfsfs_library folder)
  file(GLOB_RECURSE sources CONFIGURE_DEPENDS ${folder}/*.c)
  list(REMOVE_ITEM sources ${CMAKE_SOURCE_DIR}/${folder}/main.c)
  if(sources)
    add_library(gfsfs_${folder} STATIC ${sources})
    target_compile_options(gfsfs_${folder} PRIVATE ${STRICT})
    target_include_directories(gfsfs_${folder} PUBLIC ${CMAKE_SOURCE_DIR})
    target_link_libraries(gfsfs_${folder} PUBLIC ${ARGN})
  endif()
endfunction()

function(gfsfs_program name folder)
  if(EXISTS ${CMAKE_SOURCE_DIR}/${folder}/main.c)
    add_executable(${name} ${folder}/main.c)
    target_compile_options(${name} PRIVATE ${STRICT})
    target_link_libraries(${name} PRIVATE gfsfs_${folder})
    install(TARGETS ${name})
  endif()
endfunction()

gfsfs_library(common PkgConfig::LIBS Threads::Threads m)
gfsfs_library(master gfsfs_common)
gfsfs_library(chunkd gfsfs_common)
gfsfs_library(fuse gfsfs_common PkgConfig::FUSE)

# The dashboard's files become a C file, so that the master needs nothing beside itself.
file(GLOB pages CONFIGURE_DEPENDS master/dashboard/static/*)
add_custom_command(OUTPUT dashboard_files.c DEPENDS ${pages} master/dashboard/embed.cmake VERBATIM
  COMMAND ${CMAKE_COMMAND} "-DFILES=${pages}" -DOUTPUT=dashboard_files.c
          -P ${CMAKE_SOURCE_DIR}/master/dashboard/embed.cmake)
target_sources(gfsfs_master PRIVATE ${CMAKE_BINARY_DIR}/dashboard_files.c)

gfsfs_program(gfsfs-master master)
gfsfs_program(gfsfs-chunkd chunkd)
gfsfs_program(gfsfs fuse)

# The helpers are links to gfsfs. mount(8) and umount(8) look in /sbin, whatever the prefix.
get_filename_component(sbin /sbin REALPATH)
set(GFSFS_HELPER_DIR ${sbin} CACHE PATH "Where the helpers for mount(8) and umount(8) go")
set(helpers mount.fuse.gfsfs mount.gfsfs umount.fuse.gfsfs umount.gfsfs)
file(MAKE_DIRECTORY ${CMAKE_RUNTIME_OUTPUT_DIRECTORY})
foreach(helper ${helpers})
  file(CREATE_LINK gfsfs ${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/${helper} SYMBOLIC)
endforeach()
configure_file(packaging/install_helpers.cmake.in install_helpers.cmake @ONLY)
install(SCRIPT ${CMAKE_BINARY_DIR}/install_helpers.cmake)

include(packaging/manual/manual.cmake)
install(DIRECTORY packaging/monitoring DESTINATION ${CMAKE_INSTALL_DATADIR}/gfsfs)

if(GFSFS_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
