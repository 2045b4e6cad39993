/* The routes of the namespace and of sessions. Each is an http_handler whose context is the struct
 * master; the messages say what they do. */
#pragma once

#include "master/master.h"

typedef int api_handler(struct http_exchange *exchange, const void *request, void *reply);

/* changes.c */
api_handler api_change;

/* views.c */
api_handler api_getattr, api_lookup, api_list, api_extents, api_xattrs, api_acquire, api_lock_test;

/* resolve.c */
api_handler api_resolve;

/* sessions.c */
api_handler api_session_open, api_session_close, api_session_evict, api_session_poll,
    api_session_list;

/* overview.c */
api_handler api_locate, api_statfs, api_check_metadata;

/* ../snapshot/ */
api_handler api_snapshot_create, api_snapshot_list, api_snapshot_delete, api_snapshot_schedule,
    api_snapshot_restore, api_versions;

/* ../trash/ */
api_handler api_trash_list, api_trash_restore, api_trash_empty;

/* ../usage/ */
api_handler api_usage, api_quota;

/* ../search/ */
api_handler api_find, api_watch;
