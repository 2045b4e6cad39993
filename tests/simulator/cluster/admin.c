#include "tests/simulator/cluster/admin.h"

#include <string.h>

#include "common/env/clock.h"
#include "common/rpc/master_link.h"
#include "tests/simulator/world/trace.h"

enum {
    PATIENCE_MS = 150000,
    WAIT_MS = 5000, /* the most that a request asks the master to wait */
};

static struct http_client *http;
static struct master_link *masters_link;

void admin_use(const char *text)
{
    SCOPED_CREDENTIALS(credentials);
    INVARIANT(credentials_parse(text, strlen(text), &credentials, NULL) == 0);
    http_client_set_credentials(http, &credentials);
}

void admin_connect(const char *masters, const char *text)
{
    http = http_client_new();
    admin_use(text);
    INVARIANT(master_link_new(http, masters, &masters_link, NULL) == 0);
}

struct master_link *admin_link(void)
{
    return masters_link;
}

static int call(const struct master_call *request, struct error *error)
{
    const struct caller caller = {.deadline_ms = clock_ms() + PATIENCE_MS};
    int code = master_link_call(masters_link, request, &caller, error);
    trace(TRACE_CALL, "%s: %s", request->route->path, code ? error->message : "ok");
    return code;
}

int admin_call(const struct route *route, const void *request, void *reply, struct arena *arena)
{
    return call(&(struct master_call){route, request, reply, arena, WAIT_MS}, &(struct error){0});
}

void admin_require(const struct route *route, const void *request, void *reply, struct arena *arena)
{
    struct error error;
    REQUIRE(call(&(struct master_call){route, request, reply, arena, WAIT_MS}, &error) == 0,
            "admin", "%s: %s", route->path, error.message);
}

int admin_ask(const struct node *master, const struct route *route, void *reply,
              struct arena *arena, struct error *error)
{
    return http_client_call(http, &(struct http_peer){master->name, WAIT_MS}, route,
                            &(struct nothing){0}, arena, reply, NULL, error);
}

int admin_request(const struct http_request *request, struct error *error)
{
    const struct http_peer leader = {master_link_address(masters_link), WAIT_MS};
    return http_client_request(http, &leader, request, NULL, error);
}

struct node *admin_leader(void)
{
    return node_named(master_link_address(masters_link));
}

char *admin_try_issuing(const char *role, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct token_issue issue;
    const struct token_request request = {
        .id = random_id(), .role = role, .ino = ino, .lifetime_ms = TOKEN_LIFE_MS};
    int code = admin_call(route_token_create(), &request, &issue, &arena);
    return code == 0 ? g_strdup(issue.credentials) : NULL;
}

char *admin_issue(const char *role, uint64_t ino)
{
    char *credentials = admin_try_issuing(role, ino);
    REQUIRE(credentials, "admin", "the master makes no token");
    return credentials;
}
