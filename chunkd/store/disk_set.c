#include "chunkd/store/disk_set.h"

#include <string.h>

#include "chunkd/store/chunk_file.h"
#include "chunkd/store/disk_roster.h"
#include "chunkd/store/disk_start.h"
#include "common/base/log.h"
#include "common/env/clock.h"

/* A disk with less may fill up under the chunk, so it gets one only if no other disk has more. */
enum {
    AMPLE_ROOM = 256 << 20,
};

static uint64_t path_hash(const struct disk *disk)
{
    return crc32c(disk->path, strlen(disk->path));
}

static bool remembers(const struct disk_memory *memory, uint64_t hash)
{
    for (size_t i = 0; i < memory->path_count; i++)
        if (memory->paths[i] == hash)
            return true;
    return false;
}

/* Mistakes of the operator's, as opposed to faults of a disk. */
static bool is_refusal(int code)
{
    return code == -EBUSY || code == -EMEDIUMTYPE || code == -EPROTONOSUPPORT ||
           code == -ENOTEMPTY || code == -ENOTDIR || code == -EACCES || code == -E_WRONG_CLUSTER ||
           code == -EINVAL;
}

static int open_folder(struct disk *disk, bool create, struct error *error)
{
    struct data_folder_request request = {disk->path, "chunkserver", STORE_FORMAT, create};
    int code = data_folder_open(&request, &disk->folder, error);
    return code ? code : data_folder_refuse_foreign(&disk->folder, error);
}

/* How sure it is that the server which a folder names is this one. */
struct claim {
    enum {
        CLAIM_NONE,
        CLAIM_ALL_DISKS, /* it is of another host, and every disk of its server has come along */
        CLAIM_PATH,      /* it names no host, as in release 0.1.0, and is where it was */
        CLAIM_HOST,
    } strength;
    uint64_t fellows; /* how many disks its server had */
};

static struct claim claim_of(const struct disk_set *set, const struct disk *disk,
                             const struct disk_memory *memory)
{
    uint64_t host = disk->folder.identity.values[0];
    struct claim claim = {CLAIM_NONE, memory->path_count};
    if (host == set->host)
        claim.strength = CLAIM_HOST;
    else if (host == 0 && (memory->path_count == 0 || remembers(memory, path_hash(disk))))
        claim.strength = CLAIM_PATH;
    return claim;
}

/* The disks of a dead server may be shared out among several machines, and those must not all take
 * its id. Without a claim, this is a new server. A disk that is out counts as having come, since a
 * container may get a new host name at each start. */
static void choose_server(struct disk_set *set, const struct claim *claims)
{
    unsigned best = CLAIM_NONE;
    for (size_t i = 0; i < set->count; i++) {
        uint64_t server = set->disks[i].folder.identity.server, present = 0;
        for (size_t j = 0; j < set->count; j++)
            present += set->disks[j].folder.identity.server == server ||
                       (disk_is_out(&set->disks[j]) && !set->disks[j].excluded);
        unsigned strength = claims[i].strength;
        if (strength == CLAIM_NONE && present >= claims[i].fellows)
            strength = CLAIM_ALL_DISKS;
        if (server && strength > best) {
            best = strength;
            set->server = server;
        }
    }
}

/* Takes the cluster and the memory of an owned folder into the set's. */
static int adopt(struct disk_set *set, struct disk *disk, struct claim *claim, struct error *error)
{
    int code = data_folder_check_cluster(&disk->folder, set->cluster, error);
    if (code)
        return code;
    const struct data_identity *identity = &disk->folder.identity;
    set->cluster = identity->cluster;

    struct disk_memory memory;
    code = disk_load(disk, &memory, error);
    *claim = claim_of(set, disk, &memory);
    set->position = MAX(set->position, memory.position);
    set->secured = MAX(set->secured, memory.secured);
    if (memory.scrubbed_time > set->scrubbed_time) {
        set->scrubbed_time = memory.scrubbed_time;
        set->scrubbed_id = memory.scrubbed_id;
    }
    /* The paths that it had on another machine say nothing of the folders here. */
    bool in_place = claim->strength != CLAIM_NONE || remembers(&memory, path_hash(disk));
    for (size_t i = 0; i < set->count; i++) {
        uint64_t hash = path_hash(&set->disks[i]);
        if (in_place && remembers(&memory, hash) && !remembers(&set->stored, hash))
            set->stored.paths[set->stored.path_count++] = hash;
    }
    return code;
}

static int open_existing(struct disk_set *set, struct disk *disk, struct claim *claim,
                         struct error *error)
{
    for (const struct disk *earlier = set->disks; earlier < disk; earlier++)
        if (strcmp(earlier->path, disk->path) == 0)
            return error_set(error, -EINVAL, "the data folder %s is given twice", disk->path);
    if (!disk_start_answers(set, disk->path)) {
        disk_take_out(disk, DISK_LATE, DISK_HUNG_REASON);
        return 0;
    }
    int code = open_folder(disk, false, error);
    if (code || disk->folder.state != DATA_FOLDER_OWNED)
        return code == -ENOENT ? 0 : code;
    code = adopt(set, disk, claim, error);
    return code ? code : disk_roster_check(set, disk, error);
}

/* Only now is it known which of the empty and missing folders once held data. */
static int open_remaining(struct disk_set *set, struct disk *disk, bool accept_empty,
                          struct error *error)
{
    disk->held_data = !accept_empty && (disk->added || remembers(&set->stored, path_hash(disk)));
    if (disk->state == DISK_LATE)
        return 0;
    if (disk->folder.state != DATA_FOLDER_OWNED && disk->held_data) {
        data_folder_close(&disk->folder);
        disk_take_out(disk, DISK_EMPTY, DISK_EMPTY_REASON);
        return 0;
    }
    int code = disk->folder.path ? 0 : open_folder(disk, true, error);
    return code ? code : disk_probe(disk, error);
}

/* A new disk, or one from another machine, must not decide who this server is. */
static bool needs_late_disk(const struct disk_set *set)
{
    bool any_late = false, any_own = false;
    for (const struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
        any_late |= disk->state == DISK_LATE;
        any_own |= disk->state == DISK_SERVING && disk->folder.identity.server == set->server &&
                   remembers(&set->stored, path_hash(disk));
    }
    return any_late && !any_own;
}

static int open_disks(struct disk_set *set, bool accept_empty, struct error *error)
{
    g_autofree struct claim *claims = g_new0(struct claim, set->count);
    for (int pass = 0; pass < 2; pass++) {
        for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
            if (disk->state == DISK_FAILED || disk->state == DISK_REMOVED)
                continue;
            struct error cause;
            int code = pass == 0 ? open_existing(set, disk, &claims[disk - set->disks], &cause)
                                 : open_remaining(set, disk, accept_empty, &cause);
            if (code && disk->listed && (is_refusal(code) || set->count == 1))
                return error_set(error, code, "%s", cause.message);
            if (code)
                disk_take_out(disk, DISK_FAILED, cause.message);
        }
    }
    choose_server(set, claims);
    if (needs_late_disk(set)) {
        log_error("no disk that knows this chunkserver answers: the start waits until one does");
        for (size_t i = 0; i < set->count; i++)
            data_folder_close(&set->disks[i].folder); /* a stop could not unlock it */
        disk_start_await_return(set);
        return error_set(error, -EAGAIN, "a disk has answered late");
    }
    for (size_t i = 0; i < set->count; i++)
        if (!disk_is_out(&set->disks[i]))
            return 0;
    const struct disk *first = set->disks;
    while (first->excluded)
        first++;
    return error_set(error, -EIO, "no data folder can be used: %s", first->trouble.message);
}

/* Returns the label of a DIR=LABEL, which chunkd_settings_parse has checked. */
static const char *split_setting(const char *setting, char **path)
{
    const char *sign = strrchr(setting, '=');
    g_autofree char *given = g_strndup(setting, (size_t)(sign - setting));
    *path = g_canonicalize_filename(given, NULL);
    return sign + 1;
}

/* For a disk that is not in use yet. The settings overrule the label that it was added with. */
static int label_disk(struct disk_set *set, const struct chunkd_settings *settings,
                      struct disk *disk, const char *label, struct error *error)
{
    for (size_t i = 0; i < settings->disk_labels.items_count; i++) {
        g_autofree char *path = NULL;
        const char *its_label = split_setting(settings->disk_labels.items[i], &path);
        label = strcmp(path, disk->path) == 0 ? its_label : label;
    }
    for (uint32_t tier = 0; tier < SERVER_TIERS_MAX; tier++) {
        if (tier > 0 && !*set->labels[tier])
            g_strlcpy(set->labels[tier], label, sizeof set->labels[tier]);
        if (strcmp(set->labels[tier], label) == 0) {
            disk->label = set->labels[tier];
            disk->tier = tier;
            return 0;
        }
    }
    return error_set(error, -EINVAL, "the disks of a chunkserver have at most %d different labels",
                     SERVER_TIERS_MAX - 1);
}

/* That is no reason not to start: the disk may have been removed, or may be added later. */
static void warn_of_idle_labels(struct disk_set *set, const struct chunkd_settings *settings)
{
    for (size_t i = 0; i < settings->disk_labels.items_count; i++) {
        g_autofree char *path = NULL;
        split_setting(settings->disk_labels.items[i], &path);
        if (!disk_set_find(set, path))
            log_warning("--disk-label: %s is not one of the data folders in use", path);
    }
}

int disk_set_open(struct disk_set *set, const struct chunkd_settings *settings, struct error *error)
{
    size_t count = settings->data.items_count;
    if (count == 0 || count > DISKS_MAX)
        return error_set(error, -EINVAL, "give between 1 and %d data folders", DISKS_MAX);
    for (size_t i = 0; i < count; i++)
        if (!*settings->data.items[i])
            return error_set(error, -EINVAL, "the path of a data folder is empty");
    *set = (struct disk_set){
        .disks = g_new0(struct disk, DISKS_MAX),
        .count = count,
        .host = UINT64_C(1) << 32 |
                (settings->host ? crc32c(settings->host, strlen(settings->host)) : 0),
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .edition = 1,
        .timeout_ms = settings->disk_timeout_ms,
        .answered = PTHREAD_COND_INITIALIZER};
    for (size_t i = 0; i < count; i++) {
        disk_init(&set->disks[i], settings->data.items[i], settings->capacity, settings->reserve);
        set->disks[i].listed = true;
        disk_start_scout(set, set->disks[i].path);
    }
    disk_roster_load(set, settings);
    int code = 0;
    for (size_t i = 0; i < set->count && code == 0; i++)
        code = label_disk(set, settings, &set->disks[i], set->disks[i].ordered_label, error);
    warn_of_idle_labels(set, settings);
    if (code == 0)
        code = open_disks(set, settings->accept_empty, error);
    if (code)
        disk_set_close(set);
    else if (!set->server)
        set->server = random_id();
    return code;
}

void disk_set_close(struct disk_set *set)
{
    for (size_t i = 0; i < set->count; i++)
        disk_close(&set->disks[i]);
    g_free(set->disks);
    g_string_free(set->roster, true);
    g_hash_table_destroy(set->scouts);
    pthread_cond_destroy(&set->answered);
    pthread_mutex_destroy(&set->lock);
}

bool disk_set_error_is_fatal(int code)
{
    return code == -EIO || code == -EUCLEAN || code == -EBADMSG || code == -ENODEV ||
           code == -ENXIO || code == -ESTALE || code == -ENOTCONN;
}

/* With the lock. A disk that is out stays in the list of paths, so that it is still missed after a
 * restart. */
static void update_memory(struct disk_set *set)
{
    struct disk_memory *memory = &set->stored;
    set->edition += memory->position != set->position || memory->secured != set->secured ||
                    memory->scrubbed_time != set->scrubbed_time;
    memory->position = set->position;
    memory->secured = set->secured;
    memory->scrubbed_id = set->scrubbed_id;
    memory->scrubbed_time = set->scrubbed_time;
}

void disk_set_remember_on(struct disk_set *set, struct disk *disk, enum remembering when)
{
    pthread_mutex_lock(&set->lock);
    if (when != REMEMBER_IF_ASKED)
        update_memory(set);
    uint64_t edition = set->edition, request = set->requests;
    bool wanted = when == REMEMBER_CHANGES || disk->answered < request;
    bool writes = when == REMEMBER_ANYWAY || (wanted && disk->remembered < edition);
    struct disk_memory memory = set->stored;
    pthread_mutex_unlock(&set->lock);

    writes &= !disk->read_only;
    writes &= disk->state == DISK_SERVING || (disk->state == DISK_HUNG && when == REMEMBER_ANYWAY);
    struct error error;
    int code = 0;
    if (writes) {
        struct disk_call call;
        disk_call_begin(&disk->timing, &call);
        code = disk_remember(disk, &memory, &error);
        disk_call_end(&call, 0);
    }
    if (code == -EROFS)
        disk_found_read_only(disk);
    if (disk_set_error_is_fatal(code))
        disk_take_out(disk, DISK_FAILED, error.message);

    pthread_mutex_lock(&set->lock);
    if (code)
        set->trouble = error;
    else if (writes)
        disk->remembered = edition;
    disk->answered = request;
    pthread_cond_broadcast(&set->answered);
    pthread_mutex_unlock(&set->lock);
}

static int format_disk(const struct disk_set *set, struct disk *disk, struct error *error)
{
    const struct data_identity identity = {
        .cluster = set->cluster, .server = set->server, .values = {set->host}};
    return disk_format(disk, &identity, error);
}

static void format_or_take_out(void *set, struct disk *disk)
{
    struct error error;
    if (format_disk(set, disk, &error))
        disk_take_out(disk, DISK_FAILED, error.message);
}

static void remember_anyway(void *set, struct disk *disk)
{
    disk_set_remember_on(set, disk, REMEMBER_ANYWAY);
}

void disk_set_join(struct disk_set *set, uint64_t cluster)
{
    set->cluster = cluster;
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
        if (disk_is_out(disk))
            continue;
        disk_start_attempt(set, disk, format_or_take_out, set);
        if (disk->state != DISK_FAILED && !remembers(&set->stored, path_hash(disk)))
            set->stored.paths[set->stored.path_count++] = path_hash(disk);
    }
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++)
        if (!disk_is_out(disk))
            disk_start_attempt(set, disk, remember_anyway, set);
}

static void raise_to(_Atomic uint64_t *value, uint64_t least)
{
    for (uint64_t seen = *value;
         seen < least && !atomic_compare_exchange_weak(value, &seen, least);)
        continue;
}

/* As at a start, but the server has its id already. */
static int open_newcomer(struct disk_set *set, struct disk *disk, struct error *error)
{
    struct disk_memory memory = {0};
    int code = open_folder(disk, true, error);
    if (code == 0)
        code = data_folder_check_cluster(&disk->folder, set->cluster, error);
    if (code == 0 && disk->folder.state == DATA_FOLDER_OWNED)
        code = disk_load(disk, &memory, error);
    disk->loading = disk->state == DISK_SERVING;
    if (code == 0)
        code = disk_probe(disk, error);
    if (code == 0)
        code = format_disk(set, disk, error);
    if (code)
        return code;
    raise_to(&set->position, memory.position);
    raise_to(&set->secured, memory.secured);
    return 0;
}

int disk_set_prepare(struct disk_set *set, const struct chunkd_settings *settings, const char *path,
                     const char *label, struct disk **disk, struct error *error)
{
    if (set->count == DISKS_MAX)
        return error_set(error, -EMLINK,
                         "the chunkserver has had %d data folders since it started, which is the "
                         "most; restart it if some of those are removed",
                         DISKS_MAX);
    *disk = &set->disks[set->count];
    disk_init(*disk, path, settings->capacity, settings->reserve);
    g_strlcpy((*disk)->ordered_label, label, sizeof(*disk)->ordered_label);
    int code = label_disk(set, settings, *disk, label, error);
    if (code == 0 && *label && strcmp((*disk)->label, label) != 0)
        code = error_set(error, -EINVAL, "the chunkserver's disk_label gives %s the label %s", path,
                         (*disk)->label);
    if (code == 0)
        code = open_newcomer(set, *disk, error);
    if (code)
        disk_close(*disk);
    return code;
}

void disk_set_admit(struct disk_set *set, struct disk *disk)
{
    pthread_mutex_lock(&set->lock);
    if (!remembers(&set->stored, path_hash(disk)))
        set->stored.paths[set->stored.path_count++] = path_hash(disk);
    set->edition++;
    pthread_mutex_unlock(&set->lock);
    disk_set_remember_on(set, disk, REMEMBER_ANYWAY);
    set->count++;
}

void disk_set_forget(struct disk_set *set, const struct disk *disk)
{
    pthread_mutex_lock(&set->lock);
    struct disk_memory *memory = &set->stored;
    for (size_t i = memory->path_count; i-- > 0;)
        if (memory->paths[i] == path_hash(disk))
            memory->paths[i] = memory->paths[--memory->path_count];
    set->edition++;
    pthread_mutex_unlock(&set->lock);
}

struct disk *disk_set_find(struct disk_set *set, const char *path)
{
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++)
        if (disk->state != DISK_REMOVED && strcmp(disk->path, path) == 0)
            return disk;
    return NULL;
}

bool disk_set_shows(const struct disk_set *set, const struct disk *disk)
{
    size_t count = set->count;
    for (size_t i = 0; i < count && disk->closed; i++)
        if (!set->disks[i].closed)
            return false;
    return !disk->closed || disk == &set->disks[count - 1];
}

/* With the lock. `*stored` tells whether any disk has that edition. */
static bool awaits_disks(struct disk_set *set, uint64_t edition, uint64_t request, bool *stored)
{
    bool prompt = false, shunned = false, writable = false, read_only = false;
    *stored = false;
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
        read_only |= disk->state == DISK_SERVING && disk->read_only;
        if (!disk_is_writable(disk))
            continue;
        writable = true;
        *stored |= disk->remembered >= edition;
        if (disk->remembered < edition && disk->answered < request) {
            *(disk->shunned ? &shunned : &prompt) = true;
            wakeup_signal(&disk->wanted);
        }
    }
    *stored |= read_only && !writable; /* no job can then destroy anything */
    return prompt || (shunned && !*stored);
}

int disk_set_remember(struct disk_set *set, const struct caller *caller, struct error *error)
{
    pthread_mutex_lock(&set->lock);
    update_memory(set);
    uint64_t edition = set->edition, request = ++set->requests, checked_ms = 0;
    bool stored = false;
    int code = 0;
    while (code == 0 && awaits_disks(set, edition, request, &stored))
        code = caller_wait(caller, &set->answered, &set->lock, &checked_ms);
    if (code)
        error_set(error, code, "the job was stopped");
    else if (!stored)
        code = error_set(error, -EIO, "%s",
                         *set->trouble.message ? set->trouble.message : "no disk is in service");
    pthread_mutex_unlock(&set->lock);
    return code;
}

/* NULL if none has room. */
static struct disk *draw_disk(struct disk_set *set, uint32_t tier, uint64_t bytes,
                              bool with_reserve, bool any)
{
    struct disk *disk = NULL;
    double sum = 0;
    uint64_t most = 0;
    for (struct disk *each = set->disks; each < set->disks + set->count; each++) {
        uint64_t room = disk_room(each, with_reserve);
        if (each->state != DISK_SERVING || room < bytes || (each->shunned && !any) ||
            (tier && each->tier != tier - 1))
            continue;
        sum += room < AMPLE_ROOM ? 0 : (double)room;
        if (room < AMPLE_ROOM ? room >= most : g_random_double() * sum <= (double)room)
            disk = each;
        most = MAX(most, room);
    }
    return disk;
}

int disk_set_choose(struct disk_set *set, uint32_t tier, uint64_t bytes, bool with_reserve,
                    struct disk **disk, struct error *error)
{
    while ((tier && (*disk = draw_disk(set, tier, bytes, with_reserve, false))) ||
           (*disk = draw_disk(set, 0, bytes, with_reserve, false)) ||
           (*disk = draw_disk(set, 0, bytes, with_reserve, true)))
        if (disk_promise(*disk, bytes, with_reserve, NULL) == 0)
            return 0; /* else it has been filled, drained or removed since it was drawn */
    for (size_t i = 0; i < set->count; i++)
        if (disk_is_writable(&set->disks[i]) && !set->disks[i].draining)
            return error_set(error, -ENOSPC, "every disk is full");
    return error_set(error, -EIO, "no disk is in service");
}
