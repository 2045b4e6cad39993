#include "master/tasks/token_expiry.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "master/leases/owners.h"

int token_expiry_end_sessions(struct sessions *sessions, struct committer *committer,
                              struct error *error)
{
    g_autoptr(GArray) ids = g_array_new(false, false, sizeof(uint64_t));
    int code = owners_list_orphaned(sessions, ids, error);
    for (guint i = 0; code == 0 && i < ids->len; i++) {
        SCOPED_ARENA(arena);
        struct op_end_session end = {.session = g_array_index(ids, uint64_t, i)};
        code = committer_apply(committer, &(struct op){.end_session = &end}, &arena, NULL, error);
        if (code == 0)
            log_info("session %016" PRIx64 " has ended with its token", end.session);
    }
    return code;
}
