/* What an administrator asks of the master. Only for fibers of the observer. */
#pragma once

#include "common/rpc/http_client.h"
#include "common/wire/messages.h"
#include "tests/simulator/world/node.h"

enum {
    TOKEN_LIFE_MS = 2 * 24 * 3600 * 1000 /* longer than a run, and shorter than a clock's jump */
};

void admin_connect(const char *masters, const char *credentials);
void admin_use(const char *credentials); /* other ones */
struct master_link *admin_link(void);

/* Waits through an outage of some minutes. */
int admin_call(const struct route *route, const void *request, void *reply, struct arena *arena);
/* The same, but an error fails the run. */
void admin_require(const struct route *route, const void *request, void *reply,
                   struct arena *arena);
/* One try with one master, for a route that takes nothing. */
int admin_ask(const struct node *master, const struct route *route, void *reply,
              struct arena *arena, struct error *error);
/* One try with the master that last answered. */
int admin_request(const struct http_request *request, struct error *error);

struct node *admin_leader(void); /* that last answered */
/* New credentials for the subtree `ino`, or for all if that is 0. For g_free. */
char *admin_issue(const char *role, uint64_t ino);
char *admin_try_issuing(const char *role, uint64_t ino); /* NULL if that fails */
