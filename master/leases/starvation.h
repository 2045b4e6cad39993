/* Files on which the shared locks of readers, which are sessions with the role read, keep a writer
 * waiting. After half a session timeout no reader gets another lock there, and after a whole one
 * those that are still in the way end. Only the thread that is committing uses it. */
#pragma once

#include "master/leases/sessions.h"

struct starvation *starvation_new(struct sessions *sessions);
void starvation_free(struct starvation *starvation);

bool starvation_holds_back(struct starvation *starvation, struct txn *txn,
                           const struct warrant *warrant, const struct op_lock *op);
/* Sets the record's refusal if it is a reader's lock that must not be granted now. */
void starvation_hold_back_reader(struct starvation *starvation, struct txn *txn,
                                 struct log_record *record);

/* After each lock operation that was admitted, with its outcome. */
void starvation_note(struct starvation *starvation, struct txn *txn, uint64_t session,
                     const struct op_lock *op, int code);
