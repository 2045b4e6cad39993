# Man pages, configuration files and bash completion, made from the programs' --help.
find_program(GFSFS_PYTHON python3 HINTS /usr/bin REQUIRED)

set(manual ${CMAKE_BINARY_DIR}/manual)
file(GLOB inputs CONFIGURE_DEPENDS ${CMAKE_CURRENT_LIST_DIR}/*)
set(outputs ${inputs})
list(FILTER outputs INCLUDE REGEX "\\.in$")
list(TRANSFORM outputs REPLACE "^.*/([^/]*)\\.in$" "${manual}/\\1")
add_custom_command(OUTPUT ${outputs}
  COMMAND ${GFSFS_PYTHON} -B ${CMAKE_CURRENT_LIST_DIR}/generate
          ${CMAKE_RUNTIME_OUTPUT_DIRECTORY} ${manual}
  DEPENDS ${inputs} gfsfs gfsfs-master gfsfs-chunkd
  COMMENT "Generating the man pages, configuration files and completion" VERBATIM)
add_custom_target(manuals ALL DEPENDS ${outputs})

foreach(section 1 5 8)
  set(pages ${outputs})
  list(FILTER pages INCLUDE REGEX "\\.${section}$")
  install(FILES ${pages} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
endforeach()
foreach(program gfsfs gfsfs-master gfsfs-chunkd)
  install(FILES ${manual}/completion.bash RENAME ${program}
          DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
endforeach()
configure_file(packaging/install_configs.cmake.in install_configs.cmake @ONLY)
install(SCRIPT ${CMAKE_BINARY_DIR}/install_configs.cmake)
