/* What is known of the few chunks that have something wrong with them, and telling the operator. */
#pragma once

#include "master/chunks/census/chunk_table.h"

struct fault {
    uint64_t chunk;
    uint64_t whole; /* if the chunk is a fragment, and then which */
    uint16_t fragment;
    uint16_t server;  /* or SERVERS_MAX for none */
    const char *kind; /* a literal: see copy_fault */
    uint64_t slices[DAMAGED_SLICES_MAX];
    size_t slices_count;
    uint64_t found_at;
};

/* Lasts until the chunk is whole again. */
struct trouble {
    uint64_t chunk;
    GArray *faults; /* struct fault: the latest for each server */
    uint32_t failures;
    uint64_t failed_at;
    bool futile; /* the latest was only for slices that no copy has */
};

struct trouble *trouble_find(const struct census *census, const struct chunk *chunk);
void trouble_clear(struct census *census, struct chunk *chunk);
void trouble_free(void *pointer);

/* A job for the chunk has failed. Further ones wait, longer each time, or until a server joins. */
void trouble_count_failure(struct census *census, struct chunk *chunk);
bool trouble_holds_back(const struct census *census, const struct chunk *chunk);
bool trouble_is_lasting(const struct census *census, const struct chunk *chunk); /* several have */

struct fault fault_of(const struct census *census, const struct chunk *chunk, uint16_t server,
                      const char *kind);

/* Logs and remembers that `copy` has come into its present, bad, state. */
void fault_note(struct census *census, struct chunk *chunk, const struct copy *copy,
                const uint64_t *slices, size_t slices_count);
const struct fault *fault_find(const struct census *census, const struct chunk *chunk,
                               const struct server *server);
const char *fault_kind(enum copy_state state);
struct copy_fault fault_describe(const struct census *census, const struct fault *fault,
                                 struct arena *arena);

/* Whether the log can bear one more line about a single chunk: a lost disk must not flood it. */
bool faults_may_log(struct census *census);
