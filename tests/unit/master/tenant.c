#include "tests/unit/master/tenant.h"

#include "master/commit/committer.h"

struct tenant tenant_open(struct rig *rig, uint64_t session, struct principal principal)
{
    struct tenant tenant = {rig, principal, .session = session};
    tenant.principal.token = principal.token != 0 ? principal.token : session;
    tenant.principal.uid = TENANT_UID;
    tenant.principal.gid = TENANT_GID;
    const struct session_request request = {session, PROTOCOL_VERSION, "tenant", .mountpoint = "/"};
    assert_int_equal(tenant_call(&tenant, api_session_open, &request, &(struct session_reply){0}),
                     0);
    return tenant;
}

int tenant_call(struct tenant *tenant, api_handler *handler, const void *request, void *reply)
{
    struct http_exchange exchange = {.context = tenant->rig->master,
                                     .arena = &tenant->rig->arena,
                                     .error = &tenant->error,
                                     .principal = &tenant->principal};
    return rig_serve(handler, exchange, request, reply);
}

struct view tenant_view(struct tenant *tenant, api_handler *handler, uint64_t ino)
{
    struct view view = {0};
    const struct view_request request = {tenant->session, ino, .name = ""};
    assert_int_equal(tenant_call(tenant, handler, &request, &view), 0);
    return view;
}

struct result tenant_do(struct tenant *tenant, struct op op)
{
    struct rig *rig = tenant->rig;
    struct result result = {0};
    op.seq = ++rig->seq;
    const struct batch batch = {
        &(struct change_request){tenant->session, op.seq, .ops = &op, .ops_count = 1}, &rig->arena,
        &result, .warrant = warrant_of(&tenant->principal, &rig->arena)};
    assert_int_equal(committer_submit(rig->master->api.committer, &batch, UINT64_MAX, NULL), 0);
    return result;
}

int tenant_poll(struct tenant *tenant, struct poll_reply *reply)
{
    const struct poll_request request = {tenant->session, tenant->rig->master->api.term,
                                         .events = true, .wait_ms = 1,
                                         .received = tenant->received};
    *reply = (struct poll_reply){0};
    int code = tenant_call(tenant, api_session_poll, &request, reply);
    if (code == 0 && reply->events_count > 0)
        tenant->received = reply->events[reply->events_count - 1].stamp;
    return code;
}

uint64_t scene_do(struct rig *rig, struct op op)
{
    struct result result;
    struct error error;
    if (committer_apply(rig->master->api.committer, &op, &rig->arena, &result, &error) < 0)
        fail_msg("%s", error.message);
    return result.number;
}

uint64_t scene_make(struct rig *rig, uint64_t parent, const char *name, uint32_t mode, uint32_t uid,
                    uint32_t gid)
{
    return scene_do(rig, OP(create, parent, name, .mode = mode, .uid = uid, .gid = gid));
}

uint64_t scene_fill(struct rig *rig, uint64_t file)
{
    struct extent extent = {.length = 1, .chunk = rig_allocate(rig, 1)};
    assert_int_equal(rig_do(rig, 1, OP(commit, file, &extent, 1, .append = true)).error, 0);
    return extent.chunk;
}
