/* Going on with a predecessor's session. */
#pragma once

#include "fuse/client/session/session.h"

/* From then on session_id is 0, until session_resume has succeeded. Returns the term. */
uint64_t session_inherit(struct session *session, const struct warrant *warrant);
bool session_is_inherited(const struct session *session); /* and not yet resumed */
uint64_t session_last_seq(const struct session *session);
uint64_t session_losses(const struct session *session); /* as in session_record */

/* What has become of an operation that the predecessor sent. */
struct fate {
    struct request_id id;
    /* Out: */
    enum {
        FATE_NEVER, /* it has not been applied, and cannot be any more */
        FATE_APPLIED,
        FATE_UNKNOWN,
    } outcome;
    uint64_t number, other;
};

/* Must come before any other change. It fails only if the caller gives up. */
int session_learn_fates(struct session *session, const struct caller *caller, struct fate *fates,
                        size_t count);

/* Fences all that the predecessor has sent, and has the master repeat what that left unanswered.
 * -E_SESSION_ENDED if the session is over, which the listener has then been told. */
int session_resume(struct session *session, const struct caller *caller, struct arena *arena,
                   struct session_reply *reply, struct error *error);
