/* The routes behind commands that concern files. Each is an api_handler. */
#pragma once

#include "master/api/api.h"

/* snapshots.c and versions.c */
api_handler api_snapshot_create, api_snapshot_list, api_snapshot_delete, api_snapshot_schedule,
    api_snapshot_protect, api_snapshot_all, api_snapshot_restore, api_versions;

/* diff.c and mirrors.c */
api_handler api_snapshot_diff, api_mirror_show, api_mirror_change, api_mirror_send,
    api_mirror_steps;

/* trash.c */
api_handler api_trash_list, api_trash_restore, api_trash_empty;

/* quotas.c */
api_handler api_usage, api_quota, api_quota_list, api_history_usage;

/* find.c and watch.c */
api_handler api_find, api_watch;
