/* Files on which the shared locks of readers, which are sessions with the role read, keep a writer
 * waiting. After half a session timeout no reader gets another lock there, and after a whole one
 * those that are still in the way end. Only the thread that is committing uses it. */
#pragma once

#include "master/session/sessions.h"

struct sieges *sieges_new(struct sessions *sessions);
void sieges_free(struct sieges *sieges);

/* Sets the record's refusal if it is a reader's lock that must not be granted now. */
void sieges_hold_back(struct sieges *sieges, struct txn *txn, struct log_record *record);

/* After each lock operation that was admitted, with its outcome. */
void sieges_note(struct sieges *sieges, struct txn *txn, uint64_t session, const struct op_lock *op,
                 int code);
