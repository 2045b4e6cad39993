#include "common/base/configuration.h"

#include <glib.h>
#include <pthread.h>
#include <string.h>

#include "common/base/log.h"
#include "common/base/options_internal.h"

struct configuration {
    struct configuration_source source;
    void (*changed)(void *context);
    void *context;
    _Atomic uint64_t generation;
    struct arena texts; /* that live options have had: some thread may still be reading any */

    pthread_mutex_t mutex; /* guards the rest */
    void *settings;
    char **given; /* each option's value when the source was last read */
    struct error problem;
};

static const char *text_of(const struct option_spec *spec, const void *settings,
                           struct arena *arena)
{
    const char *text = option_value_text(spec, settings, arena);
    return text ? text : "null";
}

struct configuration *configuration_new(const struct configuration_source *source, void *settings)
{
    SCOPED_ARENA(arena);
    const struct option_table *table = source->table;
    struct configuration *new = g_new(struct configuration, 1);
    *new = (struct configuration){.source = *source,
                                  .generation = 1,
                                  .settings = settings,
                                  .given = g_new0(char *, table->option_count + 1)};
    pthread_mutex_init(&new->mutex, NULL);
    for (size_t i = 0; i < table->option_count; i++)
        new->given[i] = g_strdup(text_of(&table->options[i], settings, &arena));
    return new;
}

void configuration_free(struct configuration *configuration)
{
    if (!configuration)
        return;
    pthread_mutex_destroy(&configuration->mutex);
    arena_free(&configuration->texts);
    g_strfreev(configuration->given);
    g_free(configuration);
}

void configuration_listen(struct configuration *configuration, void (*changed)(void *context),
                          void *context)
{
    configuration->changed = changed;
    configuration->context = context;
}

static void store(struct configuration *configuration, const struct option_spec *spec,
                  const void *fresh)
{
    void *to = (char *)configuration->settings + spec->offset;
    const void *from = (const char *)fresh + spec->offset;
    INVARIANT(spec->kind != OPTION_TEXTS);
    if (spec->kind == OPTION_TEXT) {
        const char *text = *(const char *const *)from;
        *(const char *_Atomic *)to = text ? arena_text(&configuration->texts, text) : NULL;
    } else if (spec->kind == OPTION_BOOL) {
        *(_Atomic bool *)to = *(const bool *)from;
    } else if (spec->kind == OPTION_CHOICE) {
        *(_Atomic unsigned *)to = *(const unsigned *)from;
    } else if (spec->kind == OPTION_REAL) {
        *(_Atomic double *)to = *(const double *)from;
    } else {
        *(_Atomic uint64_t *)to = *(const uint64_t *)from;
    }
}

static void add_item(GString *list, const char *item)
{
    g_string_append_printf(list, "%s%s", list->len ? ", " : "", item);
}

/* Only what the source has changed is taken, since the program may have overruled the rest. */
static void take(struct configuration *configuration, const void *fresh, GString *changed,
                 GString *pending)
{
    SCOPED_ARENA(arena);
    const struct option_table *table = configuration->source.table;
    for (size_t i = 0; i < table->option_count; i++) {
        const struct option_spec *spec = &table->options[i];
        const char *given = text_of(spec, fresh, &arena);
        const char *before = text_of(spec, configuration->settings, &arena);
        bool differs = strcmp(given, before) != 0;
        if (differs && !spec->live) {
            add_item(pending, spec->name);
        } else if (differs && strcmp(given, configuration->given[i]) != 0) {
            store(configuration, spec, fresh);
            add_item(changed, arena_printf(&arena, "%s is %s (was %s)", spec->name, given, before));
        }
        g_free(configuration->given[i]);
        configuration->given[i] = g_strdup(given);
    }
}

int configuration_read(struct configuration *configuration, struct arena *arena, void **settings,
                       struct error *error)
{
    const struct configuration_source *source = &configuration->source;
    *settings = memset(arena_alloc(arena, source->size), 0, source->size);
    return source->read(source, arena, *settings, error);
}

int configuration_reload(struct configuration *configuration, struct error *error)
{
    SCOPED_ARENA(arena);
    void *fresh;
    struct error problem = {0};
    g_autoptr(GString) changed = g_string_new(NULL);
    g_autoptr(GString) pending = g_string_new(NULL);
    int code = configuration_read(configuration, &arena, &fresh, &problem);

    pthread_mutex_lock(&configuration->mutex);
    configuration->problem = code < 0 ? problem : (struct error){0};
    if (code >= 0)
        take(configuration, fresh, changed, pending);
    pthread_mutex_unlock(&configuration->mutex);
    if (changed->len > 0 && configuration->changed)
        configuration->changed(configuration->context);
    configuration->generation++;

    if (code < 0) {
        log_error("the configuration is not reloaded, and nothing has changed: %s",
                  problem.message);
        return error_set(error, code, "%s", problem.message);
    }
    log_info("the configuration is reloaded: %s", changed->len ? changed->str : "no change");
    if (pending->len > 0)
        log_warning("these settings change only at a restart: %s", pending->str);
    return 0;
}

struct configuration_state configuration_describe(struct configuration *configuration,
                                                  struct arena *arena)
{
    const struct option_table *table = configuration->source.table;
    void *defaults = arena_alloc(arena, configuration->source.size);
    options_set_defaults(table, arena, defaults);
    struct configuration_state state = {0};
    pthread_mutex_lock(&configuration->mutex);
    for (size_t i = 0; i < table->option_count; i++) {
        const struct option_spec *spec = &table->options[i];
        const char *value = text_of(spec, configuration->settings, arena);
        const char *given = configuration->given[i];
        const struct setting_state setting = {
            .name = spec->name,
            .value = value,
            .pending = strcmp(given, value) != 0 ? arena_text(arena, given) : NULL,
            .is_default = strcmp(value, text_of(spec, defaults, arena)) == 0,
            .live = spec->live};
        *ARENA_PUSH(arena, state.settings) = setting;
    }
    state.problem = arena_text(arena, configuration->problem.message);
    pthread_mutex_unlock(&configuration->mutex);
    return state;
}

uint64_t configuration_generation(const struct configuration *configuration)
{
    return configuration->generation;
}
