/* What a file's uncommitted writes add to its node, for those who look at the file. */
#pragma once

#include "fuse/client/write/file.h"

bool file_has_buffers(const struct writer *writer, const struct node *node);
bool file_has_appends(const struct writer *writer, const struct node *node);
/* Whether the node may show what has come after the file's buffers. Ask once it is refreshed. */
bool file_is_overtaken(struct writer *writer, const struct node *node);
/* The size is not known until buffered appends have their place, so this commits them. It also
 * waits for buffers that may have been overtaken. */
int file_place_appends(struct writer *writer, const struct caller *caller, const struct node *node);

/* As node_describe, with the buffered writes. */
void file_describe(struct writer *writer, const struct node *node, uint64_t parent,
                   struct client_stat *stat);

typedef void (*overlay_function)(void *context, uint64_t offset, const uint8_t *bytes,
                                 size_t length);
/* Gives the buffered bytes in [offset, end), oldest first. It leaves appends out. */
void file_overlay_bytes(const struct write_file *file, uint64_t offset, uint64_t end,
                        overlay_function take, void *context);

/* With the buffered bytes, and as if no other mount were appending. */
uint64_t file_size(const struct writer *writer, const struct node *node);
