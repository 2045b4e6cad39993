/* What the client keeps in its ledger, and for each call. docs/internals/restarts.md says how a
 * successor uses it. */
#pragma once

#include "common/wire/messages.h"
#include "fuse/client/core/ledger.h"

enum record_kind {
    RECORD_SESSION = 1,
    RECORD_HANDLE,
    RECORD_UNSTORED,
    RECORD_LOSS,
    RECORD_LOCK_OWNER,
    RECORD_DELEGATION,
    RECORD_DELEGATED_LOCK,
};

/* There is one. `id` is of the latest session, also once that is lost. */
struct session_record {
    uint64_t id, cluster, term;
    uint64_t first_seq, last_seq, opened_position;
    uint64_t losses; /* how often something unstored has been given up */
};

struct handle_record {
    uint64_t ino;
    void *outer;          /* of the daemon that is running */
    uint32_t outer_flags; /* 0 until the handle has been given out */
    int32_t data_error;   /* of a loss while it was open */
    int32_t earlier_loss;
    bool writable, locks_lost;
    bool unnamed; /* the file was, at some time while this was open */
};

/* The request id under which an operation was last sent. `session` is 0 if it never was. */
struct request_id {
    uint64_t session, seq;
};

enum {
    UNSTORED_INODES = 4
};

/* A write buffer, or a change in the write-behind queue. */
struct unstored_record {
    struct request_id sent;
    uint64_t inodes[UNSTORED_INODES]; /* that lose something with it; some may be 0 */
    bool has_bytes;
    bool queued;       /* the write-behind queue has it */
    bool acknowledged; /* a program may have been told that it is done */
};

struct loss_record {
    uint64_t ino; /* 0 for a loss of the write-behind queue */
    int32_t error;
    bool rename_told;
};

struct lock_owner_record {
    uint64_t ino, owner;
    uint64_t session; /* as in struct lock_owner */
    uint64_t handle;  /* a reference; or 0 */
    bool flock;
};

/* A file whose locks the mount may be granting by itself. */
struct delegation_record {
    uint64_t ino;
    uint64_t first; /* a reference; or 0 */
};

struct delegated_lock_record {
    uint64_t next; /* as `first` */
    uint64_t owner, start, last;
    uint32_t pid, type;
    bool flock;
};

enum memo_state {
    MEMO_BLANK,
    MEMO_SENT,     /* as `sent` */
    MEMO_UNSTORED, /* it shares the fate of the record `unstored` */
    MEMO_APPLIED,
    MEMO_REPEATED, /* a predecessor has applied it, and this run of the call has yet to get there */
    MEMO_UNKNOWN,  /* nobody can tell, so the call must fail */
};

/* How far the one effect of a call has got. The owner keeps it, zeroed at first, until the call has
 * been answered. */
struct call_memo {
    _Atomic uint32_t state;
    uint32_t effect; /* see session/memo.c */
    struct request_id sent;
    uint64_t unstored, losses; /* the second as in session_record, at that time */
    uint64_t ino;              /* that it creates */
    uint64_t number, other;    /* of the result */
};
