# Writes the C file OUTPUT, which defines dashboard_files() of dashboard.h with the given FILES.
set(arrays "")
set(rows "")
string(REPEAT ".." 32 line)
foreach(path IN LISTS FILES)
  get_filename_component(name "${path}" NAME)
  string(MAKE_C_IDENTIFIER "file_${name}" array)
  file(READ "${path}" bytes HEX)
  string(REGEX REPLACE "(${line})" "\\1\n" bytes "${bytes}")
  string(REGEX REPLACE "([0-9a-f][0-9a-f])" "0x\\1," bytes "${bytes}")
  string(APPEND arrays "static const unsigned char ${array}[] = {\n${bytes}0};\n")
  string(APPEND rows "        {\"${name}\", ${array}, sizeof ${array} - 1},\n")
endforeach()
file(WRITE "${OUTPUT}" "#include \"master/dashboard/dashboard.h\"

${arrays}
const struct dashboard_file *dashboard_files(void)
{
    static const struct dashboard_file files[] = {
${rows}        {NULL, NULL, 0}};
    return files;
}
")
