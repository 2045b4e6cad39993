/* Inodes that have lost accepted bytes or queued changes, until an fsync has said so.
 *
 * As in Linux since 4.13, that is the next fsync of the inode on this mount, by any process and
 * through any descriptor. So the record outlives descriptors, and the inode's place in the cache.
 */
#pragma once

#include <glib.h>

#include "fuse/client/core/records.h"

enum {
    REWRITES_KEPT = 16384 /* more than the files that a mount closes in the metalog's lag */
};

struct losses {
    struct ledger *ledger;
    GHashTable *by_ino; /* struct loss_record */
    /* A ring of the latest changes to the bytes of files, which may since have been closed. */
    struct rewrite {
        uint64_t ino, seq;
    } * rewrites;
    uint64_t rewrites_count; /* ever */
    GHashTable *undone;      /* the inodes of those that a rebuilt store has lost */
};

void losses_init(struct losses *losses, struct ledger *ledger);
void losses_inherit(struct losses *losses, struct loss_record *record);
void losses_free(struct losses *losses);

/* What programs are told of a loss that `code` caused. */
int loss_error(int code);

void losses_note(struct losses *losses, uint64_t ino, int code);
/* These return the error of a loss that no fsync has reported, or 0. */
int losses_peek(const struct losses *losses, uint64_t ino);
int losses_report(struct losses *losses, uint64_t ino);
/* For a rename, which fails once. An fsync still reports the loss after that. */
int losses_peek_for_rename(const struct losses *losses, uint64_t ino);
int losses_report_to_rename(struct losses *losses, uint64_t ino);

/* A file that was closed before a rebuilt store lost its bytes must not replace another. So it
 * counts as damaged for one rename. `lost_from` is as session_lost_from gives it. */
void losses_note_rewrite(struct losses *losses, uint64_t ino, uint64_t seq);
void losses_note_undone(struct losses *losses, uint64_t lost_from);
