/* Taking over what a predecessor knew of losses, and adding what it had not stored. */
#pragma once

#include "fuse/client/write/file.h"

/* Before any handle is opened. */
void writer_inherit(struct writer *writer);
/* Makes a new handle the one that `record` describes. */
void write_handle_inherit(struct writer *writer, struct write_handle *handle,
                          struct handle_record *record);
/* The predecessor's buffer or queued change will never be stored. */
void writer_lose_inherited(struct writer *writer, const struct unstored_record *record);
