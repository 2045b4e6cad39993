/* Doing the effect of a call once, although a successor runs the call again. These work on the memo
 * of the calling thread's call, and do nothing if there is none. */
#pragma once

#include "fuse/client/session/session.h"

/* The id that the next change_send gives to its operation `index`, if the mutex is held till then.
 */
struct request_id memo_next_id(const struct session *session, uint64_t id, size_t index);

/* For all of these, an `op` of NULL stands for the bytes of a write. */

/* True if a predecessor has done this. It then fills in `result`, unless that is NULL. */
bool memo_take(struct session *session, const struct op *op, struct result *result);
bool memo_is_repeated(const struct session *session);
uint64_t memo_created_ino(const struct session *session); /* by a predecessor; or 0 */

void memo_note_sent(struct session *session, const struct op *op, struct request_id id);
void memo_note_result(struct session *session, const struct op *op, const struct result *result);
void memo_note_unstored(struct session *session, const struct op *op,
                        const struct unstored_record *record);
/* Call before removing the record of something that will never be stored. */
void memos_note_loss(struct session *session);
