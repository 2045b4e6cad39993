/* The part that reads files. It owns their grants, and each descriptor's read-ahead. */
#pragma once

#include "fuse/client/write/file.h"

struct reader;
struct read_handle;

struct reader *reader_new(struct core *core, struct chunks *chunks, struct meta *meta,
                          struct writer *writer);
void reader_free(struct reader *reader); /* once every handle is closed */

/* `writes` is the same descriptor's, and must outlive the result. */
struct read_handle *reader_open(struct reader *reader, const struct write_handle *writes);
void reader_close(struct reader *reader, struct read_handle *handle);

/* As client_read and client_read_former. */
int reader_read(struct reader *reader, const struct caller *caller, struct read_handle *handle,
                const struct read_request *request);
int reader_read_former(struct reader *reader, const struct caller *caller,
                       struct read_handle *handle, uint64_t offset, size_t length, uint8_t *bytes);
