/* What keeps a session with a limited token from holding others up. Thread-safe.
 *
 * 1. A reader, which is a session with the role read, is renewed no more once it has left a recall
 *    or a new term unanswered for half its timeout. So it lapses, and its leases go safely.
 * 2. A token whose readers keep ending so is banned for a while: its sessions end, and new ones get
 *    neither leases nor locks. They still read, by asking each time. */
#pragma once

#include "common/auth/warrant.h"
#include "master/leases/sessions.h"

struct confined_session {
    uint64_t id;
    struct warrant warrant;
};

struct confined_sessions {
    struct confined_session *items;
    size_t items_count;
};

/* The live sessions that some inodes may be out of reach for. */
struct confined_sessions session_limits_list_confined(struct sessions *sessions,
                                                      struct arena *arena);

/* The inodes that the session has leases on, for g_array_unref. It gets no more for as long as one
 * request may wait. */
GArray *session_limits_fence(struct sessions *sessions, uint64_t id);

/* The timeout of a live reader; 0 for any other session. */
uint64_t session_limits_reader_timeout(struct sessions *sessions, uint64_t id);
/* Lets a reader lapse, as in 1. */
void session_limits_end_reader(struct sessions *sessions, uint64_t id, const char *reason);
bool session_limits_is_banned(struct sessions *sessions, uint64_t token);
