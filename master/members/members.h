/* What chunkservers and mounts have said of themselves in this term. It is only in memory, and no
 * decision depends on it. Thread-safe. */
#pragma once

#include "common/wire/member.h"

struct members;

/* `exists` tells which sessions are still worth remembering. It is called without any lock. */
struct members *members_new(bool (*exists)(void *context, uint64_t session), void *context);
void members_free(struct members *members);

/* `boot` is that of its heartbeat; `config` may be NULL. */
void members_note_server(struct members *members, uint64_t id, uint64_t boot,
                         const struct member_config *config);
/* NULL unless it has sent one since that boot. */
struct member_config *members_server_config(struct members *members, uint64_t id, uint64_t boot,
                                            struct arena *arena);

struct server_keys {
    uint64_t token;
    bool token_is_old, certificate_is_old;
};

void members_note_server_keys(struct members *members, uint64_t id, struct server_keys keys);
bool members_server_keys(struct members *members, uint64_t id, struct server_keys *keys);

void members_note_address(struct members *members, uint64_t session, const char *address);
/* -EINVAL for one that no mount would send. */
int members_note_report(struct members *members, const struct mount_report *report,
                        struct error *error);

struct members_mount {
    const char *address;          /* "" until it has called */
    struct member_config *config; /* NULL until it has reported */
    struct mount_report load;     /* scaled to 1,000 s, so that mounts add up; zero when idle */
};

/* The config has its settings only `with_settings`. */
struct members_mount members_mount(struct members *members, uint64_t session, bool with_settings,
                                   struct arena *arena);

/* Of a count in a members_mount, or a sum of those. */
struct load_rates members_rates(const struct load_count *count);
