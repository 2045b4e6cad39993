/* A census with pretended chunkservers, a pretended store and no sockets. Time passes in ticks of
 * one heartbeat interval. It fails the test if a delete ever leaves a chunk with too few sound
 * copies. */
#pragma once

#include "master/chunks/census/health.h"
#include "master/chunks/census/placement.h"

enum {
    SIM_SERVERS_MAX = 16,
    SIM_CHUNKS_MAX = 512,
    SIM_SLICES = 32,       /* of every chunk */
    SIM_REPAIR_DELAY = 20, /* in ticks */
    SIM_GC_DELAY = 10,
};

struct sim_copy {
    bool present, sealed;
    uint32_t slices;
    uint32_t rotten; /* one bit for each slice */
    uint32_t tier;
    uint8_t content; /* equal for equal bytes */
    bool damage_known, news, read_through;
};

struct sim_server {
    struct server_info info;
    bool up;
    bool idle; /* it takes jobs, but does not get round to them */
    bool listing;
    uint64_t boot, sequence;
    struct server_load load;
    const char *label; /* may be NULL */
    struct disk_report disks[2];
    size_t disks_count;
    struct chunk_readers popular;           /* in each heartbeat, if it has a chunk */
    struct sim_copy copies[SIM_CHUNKS_MAX]; /* by chunk id */
    GArray *outcomes;
};

struct sim {
    struct cluster_settings settings;
    struct census *census;
    struct arena arena;
    struct sim_server servers[SIM_SERVERS_MAX];
    size_t server_count;
    struct chunk_row rows[SIM_CHUNKS_MAX]; /* a capacity of 0: there is none */
    uint64_t chunk_count;                  /* ids start at 1 */
    GArray *transfers;                     /* uint64_t: the chunk of each, in order */
    uint64_t deletes, shifts;
    uint64_t crossings;          /* transfers whose first source was in another zone */
    struct op_allocate allocate; /* of sim_write */
    struct policy_row policy;    /* the latest of sim_set_places */
};

/* For cmocka: the state is a sim with no servers yet. */
int sim_setup(void **state);
int sim_teardown(void **state);

struct sim_server *sim_add_server(struct sim *sim, const char *host, const char *rack,
                                  const char *zone);
void sim_add_hosts(struct sim *sim, size_t count); /* and lets them report */
struct server *sim_known(const struct sim *sim, const struct sim_server *server);
void sim_restart_server(struct sim_server *server);
void sim_restart_master(struct sim *sim);

/* For all chunks, those to come too. */
void sim_set_places(struct sim *sim, const char *places, uint64_t lag_ms);

uint64_t sim_write(struct sim *sim); /* an open chunk, written to its whole chain */
void sim_write_sealed(struct sim *sim, size_t count);
void sim_seal(struct sim *sim, uint64_t chunk);
void sim_empty(struct sim *sim, uint64_t chunk);

void sim_heartbeat(struct sim *sim, struct sim_server *server);
void sim_plan(struct sim *sim);
void sim_run(struct sim *sim, unsigned ticks);
void sim_scrub(struct sim_server *server);

struct sim_server *sim_holder(struct sim *sim, uint64_t chunk, size_t nth);
unsigned sim_sound_copies(const struct sim *sim, uint64_t chunk); /* on servers that are up */
bool sim_is_located(struct sim *sim, uint64_t chunk, const struct sim_server *server);
void sim_assert_healthy(struct sim *sim); /* in the census, and in fact */

#define SIM_TEST(name) cmocka_unit_test_setup_teardown(name, sim_setup, sim_teardown)
