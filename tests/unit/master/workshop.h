/* A store that operations are applied to directly, all in one transaction, for tests that need
 * very many. Session 1 is open. */
#pragma once

#include "master/store/store.h"
#include "tests/unit/master/rig.h"

struct workshop {
    struct rig *rig;
    struct txn *txn;
    struct arena arena; /* of the latest result */
    uint64_t chunk, used;
    const struct warrant *warrant; /* of the next operations; or NULL */
};

int workshop_setup(void **state);
int workshop_teardown(void **state); /* checks the store first */
#define WORKSHOP_TEST(test) cmocka_unit_test_setup_teardown(test, workshop_setup, workshop_teardown)

void workshop_check(struct workshop *shop);
struct result workshop_try(struct workshop *shop, struct op op);
uint64_t workshop_do(struct workshop *shop, struct op op); /* returns the result's number */
uint64_t workshop_make(struct workshop *shop, uint64_t parent, const char *name, uint32_t mode);
/* So many directories named "d", each in the one before. Returns them after `top`, to be freed. */
uint64_t *workshop_dig(struct workshop *shop, uint64_t top, size_t depth);
/* Returns the error. */
int workshop_write(struct workshop *shop, uint64_t file, uint64_t offset, uint64_t length);
void workshop_purge(struct workshop *shop);
void workshop_book_carries(struct workshop *shop);
/* Empties the trash, and destroys the orphans. */
void workshop_clear_out(struct workshop *shop);

const char *workshop_name(size_t number); /* valid until the next call */
