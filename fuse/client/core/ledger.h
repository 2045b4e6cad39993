/* Small records in memory that outlives the daemon, from which its successor takes over.
 *
 * A daemon can die between any two stores, but those that it has made are all there. So a record
 * appears and disappears with one store, and whoever changes one in place orders the stores so that
 * each prefix is safe. The layouts are shared between builds: see LEDGER_FORMAT.
 *
 * It has no lock of its own. Its owner's guards all but ledger_find. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    /* Rises with any change to what a daemon leaves, other than a new kind of record or a new field
     * for which 0 is right. A daemon takes over only from one with the same number. */
    LEDGER_FORMAT = 1,
    LEDGER_BODY = 56, /* bytes in a record */
    LEDGER_SEGMENT = 1 << 18,
};

/* Where the records are, in segments of LEDGER_SEGMENT bytes. */
struct ledger_memory {
    /* A segment that has never been asked for is zeroed. It never fails. */
    void *(*map)(void *context, uint32_t segment);
    /* These bytes hold no record. It may zero them. */
    void (*discard)(void *context, void *bytes, size_t length);
    void *context;
};

struct ledger;

/* With NULL, the memory is the ledger's own, and nothing outlives it. */
struct ledger *ledger_open(const struct ledger_memory *memory);
void ledger_close(struct ledger *ledger);

/* Returns the copy of `body`, which does not move. `kind` is from 1 to 255. */
void *ledger_add(struct ledger *ledger, unsigned kind, const void *body, size_t size);
void ledger_remove(struct ledger *ledger, void *record);
#define LEDGER_ADD(ledger, kind, type, ...)                                                        \
    ((type *)ledger_add(ledger, kind, &(type){__VA_ARGS__}, sizeof(type)))

/* A number that is never 0, and names the record for any daemon. */
uint64_t ledger_reference(const void *record);
/* NULL if it has been removed. */
void *ledger_find(const struct ledger *ledger, unsigned kind, uint64_t reference);
/* The next record of that kind, or NULL. `*at` starts at 0. Records may be removed meanwhile. */
void *ledger_next(const struct ledger *ledger, unsigned kind, uint32_t *at);

/* A number that is never 0, and that no daemon has had from this ledger. */
uint64_t ledger_take_number(struct ledger *ledger);

/* Keeps the compiler from moving a store to the ledger past another. */
#define LEDGER_ORDER() __atomic_signal_fence(__ATOMIC_SEQ_CST)
