/* Which requests a mount passes on for its users, and in what form. */
#pragma once

#include "common/wire/messages.h"

struct call;

bool vouch_allows(const struct route *route);

/* `request` is as control.h describes it, and came through the open inode `ino`. Appends the JSON
 * of the master's reply to `reply`. */
int vouch_call(struct call *call, uint64_t ino, const GString *request, GString *reply,
               struct error *error);
