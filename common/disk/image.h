/* An image: every row of a master's store at one instant. Backups are images, and so is what a new
 * master gets from the leader. */
#pragma once

#include "common/wire/messages.h"

#define IMAGE_PATH "/v1/backup" /* a GET streams one */

enum {
    IMAGE_BLOCK_MAX = 256 << 20
};

/* Writing: a block with the head, blocks with rows, and the end. Each call adds bytes to `out`. */
struct image_writer *image_writer_new(const struct image_head *head, GString *out);
void image_write_rows(struct image_writer *writer, const struct image_block *block, GString *out);
void image_write_end(struct image_writer *writer, GString *out);
void image_writer_free(struct image_writer *writer);

/* Gets the head, and then each block of rows. The whole is known to be intact only at the end. */
typedef int (*image_visitor)(void *context, const struct image_block *block, struct error *error);

struct image_reader *image_reader_new(image_visitor visit, void *context); /* `visit` may be NULL */
/* Takes any number of bytes. -E_DAMAGED, -EPROTONOSUPPORT, or the visitor's error. */
int image_read(struct image_reader *reader, const uint8_t *data, size_t length,
               struct error *error);
/* 0 if what was read is one whole image. `head` may be NULL. */
int image_read_end(const struct image_reader *reader, struct image_head *head, struct error *error);
void image_reader_free(struct image_reader *reader);
