/* One table of options for each program yields its flags, variables, YAML keys and --help.
 *
 * The option `repair_delay` is --repair-delay, GFSFS_REPAIR_DELAY and the key `repair_delay`. A
 * flag beats a variable, which beats the file named by --config, which beats the default. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/base/arena.h"
#include "common/base/error.h"

enum option_kind {
    OPTION_BOOL,     /* bool */
    OPTION_NUMBER,   /* uint64_t */
    OPTION_SIZE,     /* uint64_t bytes, from "64MiB" */
    OPTION_DURATION, /* uint64_t milliseconds, from "2s" */
    OPTION_REAL,     /* double, never negative */
    OPTION_TEXT,     /* const char *; NULL if unset */
    OPTION_TEXTS,    /* struct option_texts: a repeated flag or a YAML sequence */
    OPTION_CHOICE,   /* an enum: the index in `choices` */
};

struct option_texts {
    const char **items;
    size_t items_count;
};

struct option_spec {
    const char *name;
    enum option_kind kind;
    size_t offset;        /* in the program's struct of settings */
    const char *fallback; /* the default, as a user would write it; may be NULL */
    const char *help;
    uint64_t min, max;   /* a max of 0 is no bound */
    const char *choices; /* "a|b|c" */
    const char *value;   /* what --help calls the value, if not its kind: "DIR" */
    bool required;
    bool live;   /* a reload changes it: see configuration.h */
    char letter; /* a short flag, as in -o */
};

struct option_table {
    const char *program; /* "gfsfs-master", "gfsfs local up" */
    const char *usage;   /* what follows the program's name */
    const char *summary;
    const char *example;
    const struct option_spec *options;
    size_t option_count;
    bool configurable; /* takes --config, --print-config and GFSFS_* */
};

enum {
    OPTIONS_DONE = 1
}; /* --help, --version or --print-config was answered: exit 0 */

/* Fills in `settings`, with pointers into `arena` and `argv`. What is not an option goes to
 * `operands`, or is refused if that is NULL. Returns 0, OPTIONS_DONE or -EINVAL: exit 2. */
int options_parse(const struct option_table *table, int argc, char **argv, struct arena *arena,
                  void *settings, struct option_texts *operands, struct error *error);

/* The defaults alone. */
void options_set_defaults(const struct option_table *table, struct arena *arena, void *settings);

/* One option by its name. -ENOENT if there is none, -EINVAL for a bad value. */
int options_set(const struct option_table *table, const char *name, const char *value,
                struct arena *arena, void *settings, struct error *error);

/* The row for `name`, in which '-' may stand for '_'; or NULL. */
const struct option_spec *options_find(const struct option_table *table, const char *name);

/* "; did you mean PREFIXname?" for the name that `typed` is a likely slip for, or else "". A prefix
 * of "--" spells the name as a flag. */
const char *options_suggest(const char *typed, const char *const *names, size_t count,
                            const char *prefix, struct arena *arena);
