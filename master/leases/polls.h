/* A poll that waits for its session's events, without a thread. Thread-safe. */
#pragma once

#include "common/env/waker.h"
#include "master/leases/sessions.h"

/* Set `waker` and zero the rest. After sessions_poll has returned -EINPROGRESS, call polls_resume
 * when it is woken or at `until_ms`, and polls_leave in the end. */
struct poll {
    struct waker *waker;
    uint64_t until_ms;
    uint64_t session;
    struct poll_reply reply; /* as of its arrival, which is when the session was renewed */
};

int polls_resume(struct sessions *sessions, struct poll *poll, struct arena *arena,
                 struct poll_reply *reply, struct error *error); /* -EINPROGRESS again, perhaps */
void polls_leave(struct sessions *sessions, struct poll *poll);
