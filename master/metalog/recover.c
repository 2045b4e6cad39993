/* A chunkserver that was away may offer an old copy, and be the first to call. So a store is
 * rebuilt from the newest copy on offer, and then kept only if no newer one is to be expected:
 *
 * 1. No chunkserver has been told that a current copy reaches further.
 * 2. Every chunkserver that the store knows has called. Or else, a little later, at least half of
 *    them have, and fewer are silent than there are copies, so that a holder is among the others.
 */
#include "master/metalog/recover.h"

#include <inttypes.h>
#include <string.h>

#include "common/auth/token.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/backup/restore.h"
#include "master/metalog/intake.h"
#include "master/metalog/rebuild.h"

#define POSITION_HEARD_MAX (UINT64_C(1) << 60) /* anybody can make an offer */
#define OR_ACCEPT "run this again with --accept-loss"

enum {
    GATHER_MS = 700, /* only saves fetching a copy that is about to be outdone */
    PATIENCE_MS = 4000,
    REMINDER_MS = 30000,
    SILENT_NAMED_MAX = 5,
};

struct recovery {
    const struct recover_request *request;
    struct former_settings *former;
    struct credentials credentials;
    uint64_t cluster;
    struct master_folder folder;
    struct intake *intake;
    struct rebuild *rebuild; /* from the newest copy so far, or NULL */
    struct error failure;    /* of the last copy that was refused */
    struct error told;       /* the last obstacle that was logged */
    uint64_t told_ms;
};

struct time_text {
    char text[40];
};

static struct time_text describe_time(struct timespec time)
{
    struct time_text result = {"an unknown time"};
    g_autoptr(GDateTime) date = g_date_time_new_from_unix_utc(time.tv_sec);
    g_autofree char *text = date ? g_date_time_format(date, "%F %T UTC") : NULL;
    if (text)
        g_strlcpy(result.text, text, sizeof result.text);
    return result;
}

/* The folder is left alone until a frame has opened, and so shown the credentials to be right. */
static int take_frame(void *context, const struct metalog_frame *frame, struct error *error)
{
    SCOPED_ARENA(arena);
    struct recovery *recovery = context;
    if (recovery->rebuild)
        return rebuild_take(recovery->rebuild, frame, error);
    const struct sealing_key key = sealing_find_key(&recovery->credentials, frame);
    if (sealing_open(&key, frame, &arena, &(struct metalog_content){0}) == -E_DAMAGED)
        return error_set(error, -E_DAMAGED,
                         "it does not open with the credentials in %s, which must be the first "
                         "admin's: the file `credentials` of the master's data folder, with its "
                         "line `# recovery:`",
                         recovery->request->credentials);
    int code = recovery->folder.store
                   ? 0
                   : master_folder_begin_restore(&recovery->folder, recovery->cluster, error);
    if (code < 0)
        return code;
    recovery->rebuild = rebuild_begin(recovery->folder.store, &key);
    return rebuild_take(recovery->rebuild, frame, error);
}

/* A copy that is of no use is no error yet, since another may be. */
static int fetch(struct recovery *recovery, const struct offer *offer, struct error *error)
{
    rebuild_abandon(g_steal_pointer(&recovery->rebuild));
    log_info("fetching the metalog of chunkserver %016" PRIx64 ", which reaches %s", offer->server,
             describe_time(offer->kept.time).text);
    int code = intake_fetch(recovery->intake, offer, take_frame, recovery, error);
    const struct rebuild *rebuild = recovery->rebuild;
    if (code == 0 && (!rebuild || !rebuild->txn || rebuild->end.position < offer->kept.position))
        code = error_set(error, -E_DAMAGED, "it is cut short");
    else if (code == 0 && rebuild->differs && !recovery->request->accept_loss)
        code = error_set(error, -E_DAMAGED,
                         "its changes do not come out as they did; use the release that made "
                         "them, or " OR_ACCEPT ", and then `gfsfs fsck`");
    if (code == 0)
        return 0;
    rebuild_abandon(g_steal_pointer(&recovery->rebuild));
    error_wrap(error, code, "the metalog of chunkserver %016" PRIx64, offer->server);
    if (code != -E_DAMAGED && code != -EAGAIN)
        return code;
    log_warning("%s", error->message);
    recovery->failure = *error;
    if (code == -E_DAMAGED)
        intake_refuse(recovery->intake, offer);
    return 0;
}

struct roll_call {
    size_t known, silent;
    char names[200]; /* of the first that are silent */
};

static struct roll_call call_roll(const struct rebuild *rebuild, const struct offers *offers)
{
    g_autoptr(GHashTable) heard = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(GHashTable) unable = g_hash_table_new(g_int64_hash, g_int64_equal);
    for (size_t i = 0; i < offers->items_count; i++)
        g_hash_table_add(heard, &offers->items[i].server);
    for (guint i = 0; i < rebuild->unable->len; i++)
        g_hash_table_add(unable, &g_array_index(rebuild->unable, uint64_t, i));
    struct roll_call roll = {0};
    struct scan scan;
    for (scan_start(&scan, rebuild->txn, TABLE_SERVERS, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct server_row row;
        scan_row(&scan, &arena, &row);
        bool called = g_hash_table_contains(heard, &row.server.id);
        if (!called && g_hash_table_contains(unable, &row.server.id))
            continue;
        roll.known++;
        if (called || ++roll.silent > SILENT_NAMED_MAX)
            continue;
        g_strlcat(roll.names, roll.silent > 1 ? ", " : "", sizeof roll.names);
        g_strlcat(roll.names, row.server.address, sizeof roll.names);
    }
    return roll;
}

/* 0 if the store is to be kept, and else -EAGAIN. `*doubtful` if only the operator's word allows
 * it.
 */
static int check_newest(const struct recovery *recovery, const struct offers *offers,
                        bool *doubtful, struct error *obstacle)
{
    const struct rebuild *rebuild = recovery->rebuild;
    const struct roll_call roll = call_roll(rebuild, offers);
    bool outdone = false;
    for (size_t i = 0; i < offers->items_count; i++)
        outdone |= offers->items[i].secured > rebuild->end.position;
    *doubtful = outdone || roll.silent * 2 > roll.known || roll.silent >= rebuild->copies;
    if (roll.silent == 0 && !outdone)
        return 0;
    if (clock_ms() < offers->first_ms + PATIENCE_MS)
        return error_set(obstacle, -EAGAIN, "%s", "");
    const struct time_text time = describe_time(rebuild->end.time);
    if (!*doubtful || recovery->request->accept_loss) {
        if (roll.silent > 0)
            log_warning("going on without %zu of %zu chunkservers: %s", roll.silent, roll.known,
                        roll.names);
        return 0;
    }
    if (roll.silent == 0)
        return error_set(
            obstacle, -EAGAIN,
            "the newest copy on offer reaches %s, but the master had got further. If "
            "no other chunkserver is to come, and you have no newer backup, " OR_ACCEPT,
            time.text);
    return error_set(obstacle, -EAGAIN,
                     "the newest copy on offer reaches %s, and a newer one may be on %zu of %zu "
                     "chunkservers that have not called: %s. Start them. If they are gone for "
                     "good, " OR_ACCEPT,
                     time.text, roll.silent, roll.known, roll.names);
}

/* -EAGAIN while a copy may yet come. */
static int explain_lack(const struct recovery *recovery, const struct offers *offers,
                        struct error *error)
{
    if (offers->first_ms == 0 || clock_ms() < offers->first_ms + PATIENCE_MS)
        return error_set(error, -EAGAIN, "%s", "");
    if (offers->items_count == 0)
        return error_set(error, -E_WRONG_CLUSTER,
                         "the credentials in %s are for cluster %016" PRIx64
                         ", and the chunkservers that call belong to %016" PRIx64,
                         recovery->request->credentials, recovery->cluster, offers->stranger);
    for (size_t i = 0; i < offers->items_count; i++)
        if (offers->items[i].refused)
            return error_set(error, -E_DAMAGED, "%s", recovery->failure.message);
    return error_set(error, -EAGAIN,
                     "no chunkserver that calls has the metalog. Start the others, or else restore "
                     "a backup");
}

static int keep(struct recovery *recovery, const struct offers *offers, bool doubtful,
                struct error *error)
{
    struct rebuild *rebuild = recovery->rebuild;
    struct restore_gap gap = {.since = rebuild->end.time, .brief = !doubtful};
    for (size_t i = 0; i < offers->items_count; i++)
        gap.position = MAX(gap.position, MIN(offers->items[i].position, POSITION_HEARD_MAX));
    uint64_t inodes = store_header(rebuild->txn)->inodes;
    *recovery->former =
        (struct former_settings){rebuild->copies, store_header(rebuild->txn)->trash_ms};
    int code = restore_cross(rebuild->txn, &gap, error);
    if (code == 0)
        code = rebuild_commit(g_steal_pointer(&recovery->rebuild), error);
    if (code == 0)
        code = master_folder_adopt(&recovery->folder, recovery->cluster, 0, error);
    if (code == 0)
        log_info("recovered %" PRIu64 " inodes of cluster %016" PRIx64
                 ", with every change up to %s%s",
                 inodes, recovery->cluster, describe_time(gap.since).text,
                 doubtful ? "; run `gfsfs fsck`" : "");
    return code;
}

/* -EAGAIN, with any obstacle that is worth telling, while there is more to do. */
static int step(struct recovery *recovery, struct error *error)
{
    SCOPED_ARENA(arena);
    struct offers offers;
    int code = intake_look(recovery->intake, &arena, &offers, error);
    if (code < 0)
        return code;
    const struct rebuild *rebuild = recovery->rebuild;
    if (offers.best && (!rebuild || offers.best->kept.position > rebuild->end.position)) {
        code = clock_ms() < offers.first_ms + GATHER_MS ? 0 : fetch(recovery, offers.best, error);
        return code < 0 ? code : error_set(error, -EAGAIN, "%s", "");
    }
    if (!rebuild)
        return explain_lack(recovery, &offers, error);
    bool doubtful;
    code = check_newest(recovery, &offers, &doubtful, error);
    return code < 0 ? code : keep(recovery, &offers, doubtful || rebuild->differs, error);
}

static int gather(struct recovery *recovery, struct error *error)
{
    log_info("waiting at %s for chunkservers to bring the metalog of cluster %016" PRIx64,
             intake_address(recovery->intake), recovery->cluster);
    int code;
    while ((code = step(recovery, error)) == -EAGAIN) {
        if (!*error->message || (strcmp(error->message, recovery->told.message) == 0 &&
                                 clock_ms() < recovery->told_ms + REMINDER_MS))
            continue;
        log_warning("%s", error->message);
        recovery->told = *error;
        recovery->told_ms = clock_ms();
    }
    return code;
}

static int read_credentials(struct recovery *recovery, struct error *error)
{
    SCOPED_ARENA(arena);
    const char *path = recovery->request->credentials;
    struct token_claims claims;
    int code = credentials_load(path, &recovery->credentials, error);
    if (code == 0)
        code = token_peek(recovery->credentials.token, &arena, &claims, error);
    if (code != 0)
        return code;
    recovery->cluster = claims.cluster;
    if (!recovery->credentials.recovery && role_from_name(claims.role) != ROLE_ADMIN)
        return error_set(error, -EACCES,
                         "the credentials in %s have the role %.20s; give the first admin's", path,
                         claims.role);
    return 0;
}

int recover_run(const struct recover_request *request, struct former_settings *former,
                struct error *error)
{
    struct recovery recovery = {.request = request, .former = former};
    int code = read_credentials(&recovery, error);
    if (code == 0) {
        code = restore_open_folder(request->path, &recovery.folder, error);
        if (code == 0)
            code = intake_open(request->listen, recovery.cluster, &recovery.intake, error);
        if (code == 0)
            code = gather(&recovery, error);
        rebuild_abandon(recovery.rebuild);
        intake_close(recovery.intake);
        master_folder_close(&recovery.folder);
    }
    credentials_clear(&recovery.credentials);
    return code < 0 ? error_wrap(error, code, "cannot recover the store") : 0;
}
