/* Shared by the files behind options.h. */
#pragma once

#include "common/base/options.h"

/* Checks `text` and stores it in the row's field; a list gains an item. The message of an -EINVAL
 * leaves it to the caller to say which option it was, and where. */
int option_value_set(const struct option_spec *spec, const char *text, struct arena *arena,
                     void *settings, struct error *error);
void option_value_clear(const struct option_spec *spec, void *settings);
bool option_value_is_missing(const struct option_spec *spec, const void *settings);
/* As YAML that reads back the same. NULL for a text that is unset. */
const char *option_value_text(const struct option_spec *spec, const void *settings,
                              struct arena *arena);

/* "--repair-delay" for the prefix "--"; for any other, the prefix and the name as it is. */
const char *option_spelling(const char *prefix, const char *name, struct arena *arena);
const char *options_suggest_row(const struct option_table *table, const char *typed,
                                const char *prefix, struct arena *arena);

int options_file_read(const struct option_table *table, const char *path, struct arena *arena,
                      void *settings, struct error *error);

void options_print_help(const struct option_table *table);
void options_print_config(const struct option_table *table, const void *settings);
