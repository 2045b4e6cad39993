#include "fuse/cli/transfer/transfer.h"

#include <sys/stat.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/base/units.h"
#include "common/env/clock.h"
#include "common/env/file_limit.h"
#include "fuse/cli/transfer/crew.h"
#include "fuse/cli/transfer/remote.h"
#include "fuse/cli/transfer/server_tally.h"

static const struct {
    int code;
    const char *why;
    const char *advice;
} explanations[] = {
    {ENOENT, "no such file or directory", "check the path with `gfsfs ls`"},
    {EEXIST, "it exists already", "choose another name, or remove it with `gfsfs rm`"},
    {ENOTDIR, "not a directory", "check the path with `gfsfs ls -l`"},
    {EISDIR, "a directory has that name", "choose another name, or move the directory away"},
    {ENOTEMPTY, "the directory is not empty, or has snapshots",
     "see `gfsfs ls` and `gfsfs snapshot list`"},
    {ENAMETOOLONG, "a name is too long", "keep each within 255 bytes"},
    {ELOOP, "too many levels of symbolic links", "see where they lead with `gfsfs ls -l`"},
    {EACCES, "the cluster refuses it", "check the role, the subtree and the user of your token"},
    {EPERM, "the cluster refuses it",
     "check the role, the subtree and the user of your token, and whether chattr protects it"},
    {EROFS, "it is read-only",
     "a snapshot or a mirror cannot be changed, nor anything with a read token"},
    {EDQUOT, "a quota would be exceeded", "see `gfsfs quota` for the directories above"},
    {ENOSPC, "the cluster is full", "see `gfsfs status`; delete files or add a chunkserver"},
    {EBUSY, "another mount has reserved it", "see `gfsfs sessions`, and try again later"},
    {ESTALE, "it was removed meanwhile, or the master ended this session", "try again"},
    {EIO, "its bytes are damaged on every server, or could not be stored",
     "see `gfsfs fsck` and `gfsfs status`"},
};

int transfer_explain(struct transfer *transfer, int code, struct error *error)
{
    for (size_t i = 0; i < G_N_ELEMENTS(explanations); i++)
        if (explanations[i].code == -code)
            return error_set(error, code, "%s; %s", explanations[i].why, explanations[i].advice);
    if (code != -ETIMEDOUT)
        return error_set(error, code, "%s; see `gfsfs status`", g_strerror(error_to_errno(code)));
    g_autofree char *failure = server_tally_last_failure(transfer->servers);
    return error_set(error, code,
                     "no progress for %s%s%.200s; see `gfsfs status`, or raise --timeout",
                     units_duration_text(transfer->settings->cli.timeout_ms).text,
                     failure ? ", after this: " : "", failure ? failure : "");
}

int transfer_local_error(struct error *error, const char *what)
{
    int code = error_from_errno(error, "%s", what);
    if (code == -ENOENT || code == -ENOTDIR)
        return cli_advise(error, code, "check the local path");
    if (code == -EACCES || code == -EPERM || code == -EROFS)
        return cli_advise(error, code, "check the local permissions");
    if (code == -EISDIR)
        return cli_advise(error, code, "move the local directory of that name away");
    if (code == -ENOSPC || code == -EDQUOT || code == -EFBIG)
        return cli_advise(error, code, "make room on the local disk, or choose another");
    return code;
}

static bool is_stopping(void *context)
{
    return transfer_is_stopping(context);
}

bool transfer_is_stopping(struct transfer *transfer)
{
    return transfer->fatal != 0 || monitor_is_interrupted(&transfer->monitor);
}

struct caller transfer_caller(struct transfer *transfer)
{
    uint64_t timeout_ms = transfer->settings->cli.timeout_ms;
    return (struct caller){timeout_ms ? clock_ms() + timeout_ms : 0, is_stopping, transfer};
}

void transfer_report(struct transfer *transfer, int code, const struct error *error,
                     const char *format, ...)
{
    if (code == 0)
        return;
    atomic_compare_exchange_strong(&transfer->status, &(int){EXIT_DONE}, EXIT_FAILED);
    bool fatal = code == -ETIMEDOUT || code == -ENOSPC || code == -EDQUOT || code == -EPIPE;
    int first = 0;
    if (fatal)
        atomic_compare_exchange_strong(&transfer->fatal, &first, code);
    /* A closed pipe is no news to whoever closed it. */
    if (code == -EINTR || code == -EPIPE || (first == code && !*error->message))
        return;
    struct error explained = *error;
    if (!*error->message)
        transfer_explain(transfer, code, &explained);
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *what = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    g_autofree char *message = g_strdup_printf("%s: %s", what, explained.message);
    monitor_say(&transfer->monitor, transfer->cli->table->program, message);
}

void transfer_note(struct transfer *transfer, const char *format, ...)
{
    if (!transfer->settings->verbose)
        return;
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *message = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    monitor_say(&transfer->monitor, transfer->cli->table->program, message);
}

int transfer_claim_name(struct transfer *transfer, const char *name, struct error *error)
{
    return g_hash_table_add(transfer->names, g_strdup(name))
               ? 0
               : error_set(error, -EEXIST,
                           "an earlier argument has the same name; give this one a command, and a "
                           "name, of its own");
}

int transfer_run(struct cli *cli, const struct transfer_settings *settings, transfer_work work,
                 void *context)
{
    struct transfer transfer = {
        .cli = cli,
        .settings = settings,
        .umask = umask(0),
        .names = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL),
    };
    umask(transfer.umask);
    log_open(cli->table->program, LOG_LEVEL_ERROR, LOG_TARGET_NONE);
    file_limit_raise(); /* a tree takes a descriptor for each of its levels */
    monitor_start(&transfer.monitor, settings->progress && isatty(STDERR_FILENO), settings->verify);
    transfer.servers = server_tally_new(&transfer);
    transfer.crew = crew_new();

    work(&transfer, context);

    remote_disconnect(&transfer);
    crew_free(transfer.crew);
    server_tally_report(transfer.servers);
    server_tally_free(transfer.servers);
    g_hash_table_destroy(transfer.names);
    if (transfer.fatal != 0 && transfer.fatal != -EPIPE && settings->recursive)
        monitor_say(&transfer.monitor, cli->table->program, "stopped before the end");
    monitor_stop(&transfer.monitor, transfer.fatal == -EPIPE);
    return transfer.status;
}
