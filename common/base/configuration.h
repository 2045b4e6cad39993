/* The settings of a running program: reading them again, and telling which are in force.
 *
 * A reload stores into the program's own struct of settings, but only into the fields of options
 * that are `live`. Such a field is _Atomic if any thread but the reloading one reads it. */
#pragma once

#include "common/base/options.h"

struct configuration;

struct configuration_source {
    const struct option_table *table;
    size_t size; /* of the struct of settings */
    /* Fills in zeroed `settings` as a start would now. It refuses what a start would refuse. */
    int (*read)(const struct configuration_source *source, struct arena *arena, void *settings,
                struct error *error);
    int argc; /* these three are for `read` */
    char **argv;
    void *context;
};

/* `settings` are those that the source has just given, and must outlive the result. */
struct configuration *configuration_new(const struct configuration_source *source, void *settings);
void configuration_free(struct configuration *configuration);

/* `changed` is called after each reload that has stored anything. NULL ends that. */
void configuration_listen(struct configuration *configuration, void (*changed)(void *context),
                          void *context);

/* Logs what has changed and what needs a restart; or why nothing has, which it also returns. One
 * thread at a time calls this and configuration_listen. */
int configuration_reload(struct configuration *configuration, struct error *error);

/* The settings that a start would have now, in `arena`. It changes nothing. Thread-safe. */
int configuration_read(struct configuration *configuration, struct arena *arena, void **settings,
                       struct error *error);

struct setting_state {
    const char *name;
    const char *value;   /* in force, as YAML */
    const char *pending; /* what a restart would make it, or NULL */
    bool is_default;
    bool live;
};

struct configuration_state {
    struct setting_state *settings;
    size_t settings_count;
    const char *problem; /* why the latest reload changed nothing, or "" */
};

/* Both are thread-safe. The generation is never 0, and rises with each reload. */
struct configuration_state configuration_describe(struct configuration *configuration,
                                                  struct arena *arena);
uint64_t configuration_generation(const struct configuration *configuration);
