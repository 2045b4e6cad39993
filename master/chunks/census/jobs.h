/* The jobs that chunkservers have been given, from planning to outcome.
 *
 * Each server has only a few seconds' worth of each kind at a time, so urgent work never queues
 * behind much else. A job is sent again now and then until its outcome arrives. */
#pragma once

#include "master/chunks/census/chunk_table.h"

enum job_kind {
    JOB_SEAL,
    JOB_VERIFY,
    JOB_DELETE,
    JOB_COPY,
    JOB_REPLACE,
    JOB_COMPACT,
    JOB_ENCODE,
    JOB_AUDIT, /* of a draft; it is given to one of its fragments */
    JOB_SHIFT, /* to another tier of the same server */
};
enum job_lane {
    LANE_CHECK,
    LANE_DELETE,
    LANE_TRANSFER
};

struct chunk_range {
    uint64_t chunk;
    uint64_t offset;
    uint64_t length;
};

struct pending_job {
    uint64_t id;
    GList link; /* in its server's `jobs` */
    struct server *server;
    enum job_kind kind;
    uint64_t chunk;
    uint32_t length; /* of the chunk; 0 if that is gone */
    uint64_t cost;   /* the bytes that it reads */
    bool mends;
    bool crosses;   /* it is sure to fetch from another zone */
    unsigned tier;  /* for the copy that it makes */
    GArray *ranges; /* struct chunk_range, for JOB_COMPACT */
    /* It makes the first copy of a compressed chunk. The jobs for the others wait for that. */
    bool compresses;
    bool probes;
    uint64_t made_at;
    uint64_t sent_at;  /* 0 until then */
    uint64_t position; /* of a delete that has come up: what the metalog must have first */
};

/* If not, there will be a survey once it has. A `background` job needs the lane nearly empty. */
bool jobs_have_room(const struct census *census, struct server *server, enum job_lane lane,
                    bool background);

/* Transfers that wait for zone_rate must leave the server a worker for those that do not. */
bool jobs_may_cross(const struct census *census, const struct server *server);
/* The servers of a zone that have such transfers share it equally. 0 for no limit. */
uint64_t jobs_share_of_zone_rate(const struct census *census, const struct server *server);
/* Its order names a source in another zone first. */
void job_note_crossing(struct pending_job *job);

/* The copy must not be busy. */
struct pending_job *job_start(struct census *census, struct chunk *chunk, struct copy *copy,
                              enum job_kind kind);
void job_start_shift(struct census *census, struct chunk *chunk, struct copy *copy, unsigned tier);
/* Adds a copy for the job to make. */
struct pending_job *job_start_new(struct census *census, struct chunk *chunk, struct server *server,
                                  unsigned tier, enum job_kind kind);
void job_free(void *pointer);
const char *job_kind_name(enum job_kind kind);

void jobs_settle(struct census *census, struct server *server, const struct job_outcome *outcome);

/* Gives up on a server's jobs. A delete may still be carried out by a server that was only cut off,
 * so those go only with `all`: when it has restarted or is forgotten. */
void jobs_cancel(struct census *census, struct server *server, bool all);

void job_end(struct census *census, struct pending_job *job); /* whatever became of it */
/* `chunk` is NULL if it is gone. */
void job_count_failure(struct census *census, const struct pending_job *job, struct chunk *chunk,
                       const char *message);

/* Whether it is time to delete copies of chunks that the census never had. */
bool jobs_have_orphans_due(const struct census *census, const struct server *server);
/* Starts deleting the server's copies of chunks that the census does not have. */
void jobs_delete_unknown_chunks(struct census *census, struct server *server);
