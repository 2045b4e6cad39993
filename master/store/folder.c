#include "master/store/folder.h"

#include "common/env/clock.h"
#include "master/store/unheard.h"

/* The master's values in the folder's identity. */
enum {
    VALUE_LOG,
    VALUE_RESTORING
};

static int open_store(struct master_folder *folder, struct error *error)
{
    if (folder->store)
        return 0;
    return store_open(folder->data.path, folder->data.identity.cluster, &folder->store, error);
}

int master_folder_open(const char *path, struct master_folder *folder, struct error *error)
{
    *folder = (struct master_folder){0};
    const struct data_folder_request request = {path, "master", STORE_FORMAT, .create = true};
    int code = data_folder_open(&request, &folder->data, error);
    if (code == 0)
        code = data_folder_refuse_foreign(&folder->data, error);
    if (code < 0 || folder->data.state == DATA_FOLDER_EMPTY)
        return code;
    if (folder->data.identity.values[VALUE_RESTORING])
        return error_set(error, -EINPROGRESS,
                         "a restore into %s did not finish; run it again, with --restore", path);
    return open_store(folder, error);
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
