#include "common/wire/member.h"

struct member_config *member_describe(struct configuration *configuration, struct arena *arena)
{
    const struct configuration_state state = configuration_describe(configuration, arena);
    struct member_config *config = ARENA_NEW(arena, struct member_config, 1);
    *config = (struct member_config){.version = GFSFS_VERSION, .problem = state.problem};
    for (size_t i = 0; i < state.settings_count; i++) {
        const struct setting_state *each = &state.settings[i];
        *ARENA_PUSH(arena, config->settings) =
            (struct setting){each->name, each->value, each->pending, each->is_default, each->live};
    }
    return config;
}

void load_count_add(struct load_count *sum, const struct load_count *part)
{
    sum->calls += part->calls;
    sum->read_bytes += part->read_bytes;
    sum->written_bytes += part->written_bytes;
    sum->busy_us += part->busy_us;
    sum->slowest_us = MAX(sum->slowest_us, part->slowest_us);
}
