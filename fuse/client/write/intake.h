/* Taking a write in: paying for it, and buffering it.
 *
 * A write that a quota cannot pay for may still add nothing to the file. It is then committed alone
 * and at once, so that the master judges it exactly and a refusal loses nothing. */
#pragma once

#include "fuse/client/write/file.h"

/* Accepts all of the write, or, for lack of room, none of it. Waits for the commit if it has to. */
int intake_write(struct writer *writer, const struct caller *caller, struct write_handle *handle,
                 const struct write_request *request);
