#include "master/store/folder.h"

#include <stdio.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/store/conversion.h"
#include "master/store/unheard.h"
#include "master/store/unsettled.h"

/* The master's values in the folder's identity. */
enum {
    VALUE_LOG,
    VALUE_RESTORING
};

static int open_store(struct master_folder *folder, struct error *error)
{
    int code = 0;
    if (!folder->store)
        code = store_open_tended(folder->data.path, folder->data.identity.cluster, folder->settings,
                                 &folder->store, error);
    /* It has left etcd, so nothing can tell any more that the commit was not acknowledged. */
    if (code == 0 && master_folder_log(folder) == 0)
        unsettled_keep(folder->store);
    return code;
}

/* Before anything is written in the new way, which also takes room on a disk that may be full. */
static int raise_format(struct data_folder *data, struct error *error)
{
    g_autofree char *path = g_build_filename(data->path, PAGER_FILE, NULL);
    format1_give_up_claim(path);
    data->format = STORE_FORMAT;
    const struct data_identity identity = data->identity;
    return data_folder_write_identity(data, &identity, error);
}

/* In this order, a crash in between leaves a store that fails to open again. */
static int set_aside(const struct data_folder *data, struct error *error)
{
    static const char *const names[] = {REDO_FILE, FORMAT1_FILE, PAGER_FILE};
    for (size_t i = 0; i < G_N_ELEMENTS(names); i++) {
        g_autofree char *aside = g_strconcat(names[i], ".damaged", NULL);
        if ((renameat(data->fd, names[i], data->fd, aside) != 0 && errno != ENOENT) ||
            fsync(data->fd) != 0)
            return error_from_errno(error, "cannot set %s/%s aside", data->path, names[i]);
    }
    return 0;
}

static int open_or_replace_store(struct master_folder *folder, struct error *error)
{
    struct error cause;
    int code = open_store(folder, &cause);
    if (code == 0)
        return 0;
    if ((code != -E_DAMAGED && code != -ENOENT) || master_folder_log(folder) == 0 ||
        !folder->settings || folder->settings->alone)
        return error_set(error, code, "%s", cause.message);
    log_error("%s", cause.message);
    log_warning("the store's files are renamed to *.damaged, and this master copies the leader's");
    code = set_aside(&folder->data, error);
    return code < 0 ? code : open_store(folder, error);
}

int master_folder_open(const char *path, const struct store_settings *settings,
                       struct master_folder *folder, struct error *error)
{
    *folder = (struct master_folder){.settings = settings};
    const struct data_folder_request request = {path, "master", STORE_FORMAT, .create = true};
    int code = data_folder_open(&request, &folder->data, error);
    if (code == 0)
        code = data_folder_refuse_foreign(&folder->data, error);
    if (code < 0 || folder->data.state == DATA_FOLDER_EMPTY)
        return code;
    if (folder->data.format < STORE_FORMAT && (code = raise_format(&folder->data, error)) < 0)
        return code;
    if (folder->data.identity.values[VALUE_RESTORING])
        return error_set(
            error, -EINPROGRESS,
            "a restore into %s did not finish; run it again, with --restore or --recover", path);
    return open_or_replace_store(folder, error);
}

void master_folder_close(struct master_folder *folder)
{
    store_close(folder->store);
    folder->store = NULL;
    data_folder_close(&folder->data);
}

uint64_t master_folder_log(const struct master_folder *folder)
{
    return folder->data.identity.values[VALUE_LOG];
}

int master_folder_position(struct master_folder *folder, uint64_t *position, struct error *error)
{
    struct txn *txn;
    int code = store_begin_read(folder->store, &txn, error);
    if (code < 0)
        return code;
    *position = unsettled_position(txn);
    return store_end(txn, error);
}

static int claim(struct master_folder *folder, struct data_identity identity, struct error *error)
{
    int code = data_folder_check_cluster(&folder->data, identity.cluster, error);
    identity.server = folder->data.identity.server ? folder->data.identity.server : random_id();
    if (code == 0)
        code = data_folder_write_identity(&folder->data, &identity, error);
    return code < 0 ? code : open_store(folder, error);
}

int master_folder_adopt(struct master_folder *folder, uint64_t cluster, uint64_t log,
                        struct error *error)
{
    int code = unheard_discard(folder->data.path, error);
    if (code < 0)
        return code;
    return claim(folder, (struct data_identity){cluster, .values[VALUE_LOG] = log}, error);
}

int master_folder_begin_restore(struct master_folder *folder, uint64_t cluster, struct error *error)
{
    return claim(folder, (struct data_identity){cluster, .values[VALUE_RESTORING] = 1}, error);
}
