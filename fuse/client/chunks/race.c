#include "fuse/client/chunks/race.h"

#include "fuse/client/chunks/internal.h"
#include "fuse/client/core/core.h"

enum {
    RUNNERS_MAX = 3
};

struct runner {
    struct server *server;
    char address[ADDRESS_MAX]; /* the server's may change while the mutex is dropped */
    struct chunk_read read;
};

/* Both lists are in the order of starting. */
struct race {
    struct chunks *chunks;
    const struct caller *caller;
    size_t count;
    struct runner *runners[RUNNERS_MAX];
    struct reception *receptions[RUNNERS_MAX]; /* NULL until it has begun */
};

static void enter(struct race *race, struct server *server, struct chunk_read read)
{
    struct runner *runner = g_new(struct runner, 1);
    runner->server = server;
    g_strlcpy(runner->address, server->address, sizeof runner->address);
    runner->read = read;
    runner->read.address = runner->address;
    location_begin_read(race->chunks, server, &runner->read, race->count > 0);
    race->receptions[race->count] = NULL;
    race->runners[race->count++] = runner;
}

/* The index of one that has ended with `*outcome`, or the count after so much silence. */
static size_t run(struct race *race, uint64_t silence_ms, struct chunk_outcome *outcome)
{
    struct core *core = race->chunks->core;
    size_t last = race->count - 1;
    core_unlock(core, race->caller);
    if (!race->receptions[last])
        race->receptions[last] =
            chunk_read_begin(core->http, &race->runners[last]->read, race->caller);
    size_t over = chunk_reads_await(race->receptions, race->count, silence_ms);
    if (over < race->count)
        outcome->code =
            chunk_read_finish(core->http, race->receptions[over], race->caller, &outcome->error);
    core_lock(core);
    return over;
}

static int leave(struct race *race, size_t index, const struct chunk_outcome *outcome)
{
    g_autofree struct runner *runner = race->runners[index];
    for (race->count--; index < race->count; index++) {
        race->runners[index] = race->runners[index + 1];
        race->receptions[index] = race->receptions[index + 1];
    }
    return location_end_read(race->chunks, runner->server, &runner->read, outcome);
}

int race_copies(struct chunks *chunks, const struct caller *caller, struct location left,
                struct chunk_read read)
{
    struct race race = {.chunks = chunks, .caller = caller};
    int verdict = -E_DAMAGED;
    size_t overtaken = 0;
    for (bool silent = false; left.count > 0 || race.count > 0;) {
        if (silent || race.count == 0)
            enter(&race, location_take_best(chunks, &left, read.first_slice), read);
        bool may_hedge = left.count > 0 && race.count < RUNNERS_MAX;
        struct chunk_outcome outcome;
        /* No other copy could answer before it has had a connection and a request. */
        uint64_t patience_ms = MAX(hedge_patience_ms(&chunks->copies.hedging),
                                   3 * (uint64_t)location_least_round_trip_us(&left) / 1000);
        size_t over = run(&race, may_hedge ? patience_ms : 0, &outcome);
        silent = over == race.count;
        if (silent)
            continue;
        int code = leave(&race, over, &outcome);
        verdict = code == -E_DAMAGED ? verdict : code;
        if (code != -E_DAMAGED && code != -E_UNREACHABLE) {
            overtaken = code == 0 ? over : 0;
            break;
        }
    }
    for (size_t i = 0; race.count > 0; i++) {
        chunk_read_abort(race.receptions[0]);
        leave(&race, 0, &(struct chunk_outcome){.code = i < overtaken ? -ECANCELED : -EINTR});
    }
    return verdict;
}
