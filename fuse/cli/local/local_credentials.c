#include "fuse/cli/local/local_credentials.h"

#include <unistd.h>

#include "common/auth/credentials_search.h"
#include "common/base/paths.h"
#include "common/env/clock.h"
#include "common/rpc/master_link.h"

enum {
    CALL_MS = 5000
};

static const char *servers_path(const struct local_cluster *cluster)
{
    return path_join(&cluster->cli->arena, cluster->dir, "server.credentials");
}

static bool load_first_admin(const struct local_cluster *cluster, struct candidate *first)
{
    SCOPED_ARENA(arena);
    for (size_t i = 0; i < cluster->master_count; i++)
        if (candidate_load(path_join(&arena, cluster->masters[i].folder, "data/credentials"), first,
                           NULL) == 0)
            return true;
    return false;
}

int local_credentials_admin(struct local_cluster *cluster, struct http_client *http)
{
    SCOPED_ARENA(arena);
    struct error *error = &cluster->cli->error;
    const char *path = path_join(&arena, cluster->dir, "credentials");
    struct candidate first = {0}, kept;
    bool has_first = load_first_admin(cluster, &first);
    int code = candidate_load(path, &kept, error);
    if (has_first && (code < 0 || kept.cluster != first.cluster || kept.id == first.id)) {
        code = credentials_save(&first.credentials, path, error);
        http_client_set_credentials(http, &first.credentials);
    } else if (code == 0) {
        http_client_set_credentials(http, &kept.credentials);
    } else if (code == -ENOENT) {
        code = error_set(error, -EAGAIN, "no master has written credentials; see %s/log",
                         cluster->masters->folder);
    }
    credentials_clear(&first.credentials);
    credentials_clear(&kept.credentials);
    return code;
}

static int call(struct local_cluster *cluster, struct http_client *http,
                const struct master_call *request)
{
    struct master_link *link;
    int code = master_link_new(http, local_cluster_address(cluster), &link, &cluster->cli->error);
    if (code < 0)
        return code;
    code = master_link_try(link, request, &(struct caller){.deadline_ms = clock_ms() + CALL_MS},
                           &cluster->cli->error);
    master_link_free(link);
    return code == -E_UNREACHABLE || code == -E_BUSY || code == -ETIMEDOUT ? -EAGAIN : code;
}

static int try_servers(struct local_cluster *cluster)
{
    SCOPED_ARENA(arena);
    SCOPED_CREDENTIALS(credentials);
    if (credentials_load(servers_path(cluster), &credentials, NULL) < 0)
        return -E_BAD_TOKEN;
    struct http_client *http = http_client_new();
    http_client_set_credentials(http, &credentials);
    int code = call(cluster, http,
                    &(struct master_call){route_master_role(), &(struct nothing){0},
                                          &(struct master_status){0}, &arena, 0});
    http_client_free(http);
    return code;
}

int local_credentials_servers(struct local_cluster *cluster, struct http_client *http)
{
    int code = try_servers(cluster);
    if (code != -E_BAD_TOKEN && code != -E_WRONG_CLUSTER)
        return code;
    SCOPED_ARENA(arena);
    struct token_request request = {.id = random_id(), .role = "server", .name = "local servers"};
    struct token_issue issue;
    code = call(cluster, http,
                &(struct master_call){route_token_create(), &request, &issue, &arena, 0});
    if (code < 0)
        return code;
    return credentials_save_text(issue.credentials, servers_path(cluster), &cluster->cli->error);
}

const char *local_credentials_flag(const struct local_cluster *cluster)
{
    const char *path = servers_path(cluster);
    return access(path, F_OK) == 0 ? arena_printf(&cluster->cli->arena, "--credentials=%s", path)
                                   : NULL;
}
