#include "fuse/cli/base/via_mount.h"

#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "fuse/mount/control.h"

/* A mount of release 0.1.0 lacks the xattr, and always shows the cluster's numbers. */
static bool settle_inode(ssize_t xattr_length, const struct stat *status, uint64_t *ino)
{
    if (xattr_length < 0)
        *ino = status->st_ino;
    return xattr_length >= 0 || errno == EOPNOTSUPP || errno == ENODATA;
}

bool via_mount_inode_at(const char *path, uint64_t *ino)
{
    struct stat status;
    return stat(path, &status) == 0 &&
           settle_inode(getxattr(path, CONTROL_INODE_XATTR, ino, sizeof *ino), &status, ino);
}

bool via_mount_inode_of(int fd, uint64_t *ino)
{
    struct stat status;
    return fstat(fd, &status) == 0 &&
           settle_inode(fgetxattr(fd, CONTROL_INODE_XATTR, ino, sizeof *ino), &status, ino);
}

const char *via_mount_credentials(int fd, struct arena *arena)
{
    struct control_path file = {0};
    if (ioctl(fd, CONTROL_CREDENTIALS, &file) < 0)
        return NULL;
    file.text[sizeof file.text - 1] = '\0';
    bool usable = g_file_test(file.text, G_FILE_TEST_IS_REGULAR) && access(file.text, R_OK) == 0;
    return usable ? arena_text(arena, file.text) : NULL;
}

static int exchange(int fd, const GString *request, GString *reply, bool *failed,
                    struct error *error)
{
    struct control_relay piece = {0};
    size_t sent = 0;
    do {
        piece.length = (uint32_t)MIN(sizeof piece.data, request->len - sent);
        memcpy(piece.data, request->str + sent, piece.length);
        sent += piece.length;
        piece.more = sent < request->len;
        if (ioctl(fd, CONTROL_RELAY, &piece) < 0)
            return error_from_errno(error, "the mount does not pass the request on");
        g_string_append_len(reply, piece.data, (gssize)MIN(piece.length, sizeof piece.data));
    } while (piece.more);
    *failed = piece.failed;
    return 0;
}

int via_mount_call(int fd, const struct master_call *call, struct error *error)
{
    g_autoptr(GString) request = g_string_new(call->route->path);
    g_autoptr(GString) reply = g_string_new(NULL);
    g_string_append_c(request, '\n');
    schema_to_json(call->route->request(), call->request, JSON_STYLE_SPARSE, request);
    bool failed = false;
    int code = exchange(fd, request, reply, &failed, error);
    if (code < 0)
        return code;
    struct failure failure;
    if (schema_from_json(failed ? failure_schema() : call->route->reply(), reply->str, reply->len,
                         call->arena, failed ? &failure : call->reply, error) < 0)
        return error_wrap(error, -EPROTO, "the mount's reply");
    return failed ? error_set(error, failure.error ? failure.error : -EIO, "%s", failure.message)
                  : 0;
}
