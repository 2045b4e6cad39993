#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <glib.h>
#include <string.h>

#include "fuse/client/core/ledger.h"

enum {
    KINDS = 3,
    MOST = 10000, /* they take several segments */
};

struct memory {
    GPtrArray *segments;
    size_t discarded;
};

struct entry {
    uint64_t reference, value;
    unsigned kind;
};

static void *map(void *context, uint32_t segment)
{
    GPtrArray *segments = ((struct memory *)context)->segments;
    if (segment == segments->len)
        g_ptr_array_add(segments, g_malloc0(LEDGER_SEGMENT));
    return segments->pdata[segment];
}

static void discard(void *context, void *bytes, size_t length)
{
    ((struct memory *)context)->discarded += length;
    memset(bytes, 0, length);
}

static void check(const struct ledger *ledger, const GArray *model)
{
    guint count = 0;
    for (unsigned kind = 1; kind <= KINDS; kind++)
        for (uint32_t at = 0; ledger_next(ledger, kind, &at);)
            count++;
    assert_int_equal(count, model->len);
    for (guint i = 0; i < model->len; i++) {
        const struct entry *entry = &g_array_index(model, struct entry, i);
        const uint64_t *value = ledger_find(ledger, entry->kind, entry->reference);
        assert_true(value && *value == entry->value);
        assert_null(ledger_find(ledger, entry->kind % KINDS + 1, entry->reference));
    }
}

static void add(struct ledger *ledger, GArray *model, GRand *dice)
{
    struct entry entry = {.value = g_rand_int(dice), .kind = 1 + g_rand_int(dice) % KINDS};
    entry.reference =
        ledger_reference(ledger_add(ledger, entry.kind, &entry.value, sizeof entry.value));
    g_array_append_val(model, entry);
}

static struct entry remove_one(struct ledger *ledger, GArray *model, GRand *dice)
{
    guint index = g_rand_int(dice) % model->len;
    struct entry entry = g_array_index(model, struct entry, index);
    ledger_remove(ledger, ledger_find(ledger, entry.kind, entry.reference));
    g_array_remove_index_fast(model, index);
    return entry;
}

static void each_successor_finds_exactly_what_is_left(void **state)
{
    (void)state;
    g_autoptr(GPtrArray) segments = g_ptr_array_new_with_free_func(g_free);
    g_autoptr(GArray) model = g_array_new(false, false, sizeof(struct entry));
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);
    struct memory memory = {.segments = segments};
    uint64_t last_number = 0;
    for (int life = 0; life < 8; life++) {
        struct ledger *ledger = ledger_open(&(struct ledger_memory){map, discard, &memory});
        check(ledger, model);
        assert_true(ledger_take_number(ledger) > last_number);
        while (model->len < MOST)
            add(ledger, model, dice);
        /* Its place is used again at once, and its reference never. */
        struct entry gone = remove_one(ledger, model, dice);
        add(ledger, model, dice);
        assert_null(ledger_find(ledger, gone.kind, gone.reference));
        memory.discarded = 0;
        while (model->len > (life % 2 ? 10 : MOST / 2))
            remove_one(ledger, model, dice);
        assert_true(model->len > 10 || memory.discarded > (size_t)MOST * LEDGER_BODY);
        check(ledger, model);
        last_number = ledger_take_number(ledger);
        ledger_close(ledger);
    }
    assert_int_equal(segments->len, MOST * (LEDGER_BODY + 8) / LEDGER_SEGMENT + 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_successor_finds_exactly_what_is_left),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
