/* The options of a mount: gfsfs's own, and the standard ones that mount(8) and fstab bring. */
#pragma once

#include "common/base/log.h"
#include "common/base/options.h"
#include "fuse/client/settings.h"

struct mount_options {
    struct client_settings client;
    uint64_t connect_timeout_ms;
    bool direct_io, old_kernel, inner_ids;
    bool foreground;
    bool bg;
    enum log_level log_level;
    const char *log_file;
    const char *metrics;
    const char *spill_dir;
    struct option_texts lists; /* each -o, for mount_options_apply */

    /* The rest is zeroed by the caller, and filled in by mount_options_apply. */
    unsigned long flags;           /* MS_* */
    struct option_texts forwarded; /* others that libfuse knows */
    struct option_texts own;       /* the names of gfsfs's own that were in a list */
};

const struct option_table *mount_options_table(void);

/* Applies a comma-separated list, later words beating earlier ones. -EINVAL names the bad word; if
 * `sloppy`, an unknown one is passed over. */
int mount_options_apply(struct mount_options *options, const char *list, bool sloppy,
                        struct arena *arena, struct error *error);

/* For struct mount_request. What root mounts serves all users, as other filesystems do. */
const char *mount_options_for_kernel(const struct mount_options *options, bool as_root,
                                     struct arena *arena);
/* With the standard options that concern the client. */
struct client_settings mount_options_for_client(const struct mount_options *options);
/* Absolute, with a relative path taken from `folder`, or from here if that is NULL; or "". */
const char *mount_options_credentials(const struct mount_options *options, const char *folder,
                                      struct arena *arena);
/* To syslog, or to standard error, which the caller points at any `log_file`. */
void mount_options_open_log(const struct mount_options *options);
