/* The places of the reads and appends that are under way, of which there are max_transfers. Neither
 * one machine nor one disk gets them all. Thread-safe. */
#pragma once

#include "chunkd/store/chunk_store.h"

/* Zeroed while it is not taken. */
struct transfer_place {
    struct transfer_caller *caller;
    struct disk *disk; /* NULL for a chunk that is not here */
};

enum transfer_kind {
    TRANSFER_READ,
    TRANSFER_APPEND,
    TRANSFER_RELAY, /* the head of its chain has stored it, so only a shunned disk refuses it */
};

struct transfers *transfers_new(struct chunk_store *store, const struct chunkd_settings *settings);
void transfers_free(struct transfers *transfers);
uint32_t transfers_count(struct transfers *transfers);

/* -E_BUSY if there is no place for it. */
int transfers_admit(struct transfers *transfers, const char *host, uint64_t chunk,
                    enum transfer_kind kind, struct transfer_place *place, struct error *error);
void transfers_release(struct transfers *transfers, struct transfer_place *place);
