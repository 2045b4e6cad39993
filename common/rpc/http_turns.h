/* Shares a server's threads among its callers. Thread-safe.
 *
 * Only so many handlers run at once, and fewer of one caller. The callers whose requests wait are
 * served in rotation, so however many one of them has sent, another's next request is soon run. */
#pragma once

#include <glib.h>
#include <stdbool.h>
#include <stdint.h>

#include "common/env/waker.h"

/* One request's. It starts zeroed. */
struct http_turn {
    struct http_share *share;
    struct waker *waker;
    GList link;
    bool granted;
};

struct http_turns *http_turns_new(unsigned most, unsigned most_of_one);
void http_turns_free(struct http_turns *turns);

/* Whether the request may run. If not it is in line, and should ask again once it is woken. */
bool http_turns_take(struct http_turns *turns, struct http_turn *turn, uint64_t caller,
                     struct waker *waker);
/* Gives up the turn, or the place in line, if it has either. */
void http_turns_leave(struct http_turns *turns, struct http_turn *turn);
