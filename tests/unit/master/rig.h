/* A real master in a temporary folder, called through its handlers without a socket. */
#pragma once

#include <pthread.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdint.h>
#include <sys/stat.h>

#include <cmocka.h>

#include "master/api/commands/commands.h"
#include "master/master.h"

enum {
    RIG_CAPACITY = 1 << 20
};

/* Everything but rig_call and the `pending` calls is for the test's own thread. */
struct rig {
    char *folder;
    struct master *master;
    struct arena arena;
    uint64_t seq;
    uint64_t received[8]; /* by session id */
};

/* For cmocka; `*state` is the rig. Sessions 1 and 2 are open, and nothing runs in the background.
 */
int rig_setup(void **state);
int rig_teardown(void **state);
#define RIG_TEST(test) cmocka_unit_test_setup_teardown(test, rig_setup, rig_teardown)

char *rig_make_folder(void);
void rig_remove_folder(char *folder);

void rig_restart(struct rig *rig); /* a new term on the same store */

/* Applies the records that `copy` lacks, as a standby does, and asserts that the stores agree. */
void rig_replay(struct txn *source, struct store *copy);
void rig_assert_replays(struct rig *rig); /* the whole log, into a new store */

int rig_call(struct rig *rig, api_handler *handler, const void *request, struct arena *arena,
             void *reply);
void rig_open(struct rig *rig, uint64_t session, bool writebehind);
void rig_close(struct rig *rig, uint64_t session);

/* One operation under a new id, granting no leases. */
struct result rig_do(struct rig *rig, uint64_t session, struct op op);
struct result rig_do_behind(struct rig *rig, uint64_t session, struct op op);
uint64_t rig_create(struct rig *rig, uint64_t parent, const char *name, uint32_t mode);
uint64_t rig_allocate(struct rig *rig, uint64_t session);

#define OP(field, ...) ((struct op){.field = &(struct op_##field){__VA_ARGS__}})

/* Asserts success. */
struct view rig_view(struct rig *rig, api_handler *handler, struct view_request request);
/* As stored, whatever the leases. Its `ino` is 0 if there is none. */
struct attr rig_attr(struct rig *rig, uint64_t ino);

/* The events that the session has not had yet; with `wait`, at least one. */
struct poll_reply rig_poll(struct rig *rig, uint64_t session, bool wait);
/* The one new event of the session, once it comes. */
struct event rig_event(struct rig *rig, uint64_t session);
void rig_release(struct rig *rig, uint64_t session, struct event recall);

/* A request on a thread of its own, sent again while it is BUSY. */
struct pending {
    struct rig *rig;
    api_handler *handler;
    const void *request;
    struct change_request change;
    struct op op;
    pthread_t thread;
    struct arena arena;
    _Atomic bool done;
    int code;
    union {
        struct view view;
        struct change_reply change;
    } reply;
};

struct pending *pending_view(struct rig *rig, api_handler *handler, struct view_request request);
struct pending *pending_op(struct rig *rig, uint64_t session, struct op op);
struct view pending_view_end(struct pending *pending);
struct result pending_op_end(struct pending *pending);

/* Runs a handler to its end as the server would, however often it parks its request. */
int rig_serve(api_handler *handler, struct http_exchange exchange, const void *request,
              void *reply);
