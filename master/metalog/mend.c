/* The store is rebuilt from a copy, and the last changes are added from its own log. An operation
 * that met a bad page was undone and not logged, so the result is the store as it should be. */
#include "master/metalog/mend.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/auth/key_files.h"
#include "master/metalog/frames.h"
#include "master/metalog/intake.h"
#include "master/metalog/rebuild.h"
#include "master/store/health.h"

enum {
    FIRST_PAUSE_MS = 2000,
    PAUSE_MS_MAX = 3600 * 1000,
    PAUSE_GROWTH = 8,
    PATIENCE_MS = 2000, /* a holder offers at once, and then twice a second */
};

bool mend_may_help(struct store *store)
{
    struct txn *txn;
    if (health_check_intact(store, NULL) == 0 || store_begin_read(store, &txn, NULL) < 0)
        return false;
    bool has_servers = store_count(txn, TABLE_SERVERS) > 0;
    store_end(txn, NULL);
    return has_servers;
}

bool mend_is_due(struct mend_watch *watch, struct store *store)
{
    uint64_t now_ms = clock_ms();
    if (!mend_may_help(store)) {
        watch->damaged_ms = 0;
        return false;
    }
    if (watch->damaged_ms == 0)
        watch->damaged_ms = now_ms;
    watch->pause_ms = MAX(watch->pause_ms, FIRST_PAUSE_MS);
    if (now_ms - watch->damaged_ms < watch->pause_ms)
        return false;
    /* A disk that keeps failing must not keep the master from serving. */
    watch->pause_ms = MIN(PAUSE_GROWTH * watch->pause_ms, PAUSE_MS_MAX);
    watch->damaged_ms = 0;
    return true;
}

struct mending {
    struct store *store;
    struct sealing_key key;
    struct intake *intake;
};

/* A file that ends where the store does needs nothing of its log, which may be what is damaged. */
static int add_last_changes(struct rebuild *rebuild, struct txn *old, struct error *error)
{
    struct metalog_point end = rebuild->end;
    uint64_t position = store_header(old)->position, key_id = sealing_key_id(&rebuild->key);
    int code = 0;
    while (code == 0 && end.position < position) {
        g_autoptr(GString) records = g_string_new(NULL);
        code = frames_read_log(old, key_id, &end, records)
                   ? rebuild_replay(rebuild, records, end.position, error)
                   : error_set(error, -E_DAMAGED, "the store's log does not go on where it ends");
    }
    if (code == 0 && (rebuild->differs || frames_digest(rebuild->txn) != frames_digest(old)))
        return error_set(error, -E_DAMAGED, "it does not lead to this store");
    return code;
}

static int mend_from(const struct mending *mending, const struct offer *offer, struct error *error)
{
    struct rebuild *rebuild = rebuild_begin(mending->store, &mending->key);
    struct txn *old;
    int code = intake_fetch(mending->intake, offer, rebuild_take, rebuild, error);
    if (code == 0 && !rebuild->txn)
        code = error_set(error, -E_DAMAGED, "it is cut short");
    if (code == 0 && (code = store_begin_read(mending->store, &old, error)) == 0) {
        code = add_last_changes(rebuild, old, error);
        store_end(old, NULL);
    }
    if (code == 0)
        code = rebuild_commit(rebuild, error);
    else
        rebuild_abandon(rebuild);
    if (code < 0)
        return error_wrap(error, code, "the metalog of chunkserver %016" PRIx64, offer->server);
    log_info("the store is mended, from the metalog of chunkserver %016" PRIx64, offer->server);
    return 0;
}

static int try_offers(const struct mending *mending, struct error *error)
{
    int code = error_set(error, -ETIMEDOUT, "no chunkserver has brought the metalog");
    for (uint64_t until_ms = clock_ms() + PATIENCE_MS;;) {
        SCOPED_ARENA(arena);
        struct offers offers;
        if (intake_look(mending->intake, &arena, &offers, error) < 0)
            return -EINTR;
        if (!offers.best && clock_ms() >= until_ms)
            return code;
        if (!offers.best)
            continue;
        code = mend_from(mending, offers.best, error);
        if (code != -E_DAMAGED && code != -EAGAIN)
            return code;
        intake_refuse(mending->intake, offers.best);
    }
}

int mend_run(const struct master_folder *folder, const char *listen, struct error *error)
{
    SCOPED_ARENA(arena);
    SCOPED_CREDENTIALS(secret);
    struct signing_key key;
    struct mending mending = {.store = folder->store};
    log_warning("the store is damaged; calls wait while it is mended from the chunkservers");
    /* The store's own keys may be on the bad page. */
    int code = key_files_read(folder->data.path, &arena, &key, error);
    if (code == 0)
        code = intake_open(listen, folder->data.identity.cluster, &mending.intake, error);
    if (code == 0) {
        keys_add_recovery(&key, &secret);
        mending.key = sealing_key_of(secret.recovery);
        code = try_offers(&mending, error);
    }
    intake_close(mending.intake);
    return code < 0 ? error_wrap(error, code, "cannot mend the store") : 0;
}
