/* One run of a command that needs no mount: what its threads share, and how it reports.
 *
 * The client gives only codes. So in this folder a function that fails may leave the message of its
 * zeroed `error` empty, and transfer_report then explains the code as one of the cluster's. */
#pragma once

#include "fuse/cli/base/cli.h"
#include "fuse/cli/transfer/monitor.h"
#include "fuse/client/client.h"

/* Each command has options for some of these. The others stay zero. */
struct transfer_settings {
    struct cli_settings cli;
    uint64_t connect_timeout_ms;
    bool recursive, verbose, progress, verify, force, parents, no_clobber, long_form;
};

// clang-format off
#define TRANSFER_FLAG(name, field, fallback, short_flag, text) \
    {name, OPTION_BOOL, offsetof(struct transfer_settings, field), fallback, .help = (text), \
     .letter = (short_flag)}
#define TRANSFER_TIMEOUT_OPTIONS \
    CLI_CALL_OPTIONS(struct transfer_settings, "30s"), \
    {"connect_timeout", OPTION_DURATION, offsetof(struct transfer_settings, connect_timeout_ms), \
     "10s", .help = "the same for the master's first answer, if it is shorter"}
#define TRANSFER_REPORT_OPTIONS \
    TRANSFER_FLAG("verbose", verbose, "false", 'v', \
                  "name each file with its SHA-256, the servers used, and any faults met"), \
    TRANSFER_FLAG("progress", progress, "true", 0, "show a progress bar on a terminal")
// clang-format on

struct transfer {
    /* These do not change. Only the first thread uses `cli`'s arena and error. */
    struct cli *cli;
    const struct transfer_settings *settings;
    uint32_t umask;

    /* remote.c changes these, only while the crew is idle. */
    struct client *client;
    const char *masters;
    const char *root_path; /* of the highest directory that the client can reach */
    uint64_t root;
    struct actor actor; /* the calling user, as the token maps them */

    struct monitor monitor;
    struct crew *crew;
    struct server_tally *servers;
    GHashTable *names; /* see transfer_claim_name */
    atomic_int status;
    atomic_int fatal; /* the code of a failure that the next file would meet too */
};

typedef void (*transfer_work)(struct transfer *transfer, void *context);

/* Calls `work`, waits for the crew, and ends the session. Returns the exit status. */
int transfer_run(struct cli *cli, const struct transfer_settings *settings, transfer_work work,
                 void *context);

bool transfer_is_stopping(struct transfer *transfer);

/* For one call of the client. It ends at the timeout, or when the transfer stops. */
struct caller transfer_caller(struct transfer *transfer);
#define CALLER(transfer) ((const struct caller[]){transfer_caller(transfer)})

/* Does nothing for a `code` of 0. Otherwise prints "WHAT: why; what to try", and fails the run. */
G_GNUC_PRINTF(4, 5)
void transfer_report(struct transfer *transfer, int code, const struct error *error,
                     const char *format, ...);
/* Prints only with -v. */
G_GNUC_PRINTF(2, 3) void transfer_note(struct transfer *transfer, const char *format, ...);

/* Puts the explanation of a code of the cluster into `error`, and returns the code. */
int transfer_explain(struct transfer *transfer, int code, struct error *error);
/* As error_from_errno, with advice for a local file. */
int transfer_local_error(struct error *error, const char *what);

/* -EEXIST the second time: of two operands with one name, the later would replace the earlier. */
int transfer_claim_name(struct transfer *transfer, const char *name, struct error *error);
