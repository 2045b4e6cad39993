#include "fuse/client/session/memo.h"

#include "fuse/client/session/internal.h"

/* 0 for an operation that may be applied twice, or is only a step towards a call's effect. The
 * numbers are part of LEDGER_FORMAT. */
static uint32_t effect_of(const struct op *op)
{
    if (!op)
        return 1;
    const bool is[] = {
        op->create,   op->link,      op->unlink, op->rename, op->setattr && op->setattr->set,
        op->setxattr, op->fallocate, op->clone,  op->publish};
    for (uint32_t i = 0; i < G_N_ELEMENTS(is); i++)
        if (is[i])
            return i + 2;
    return 0;
}

static struct call_memo *memo_of(const struct session *session)
{
    const struct client_hooks *hooks = &session->core->hooks;
    return hooks->memo ? hooks->memo(hooks->context) : NULL;
}

struct request_id memo_next_id(const struct session *session, uint64_t id, size_t index)
{
    return (struct request_id){id, session->changes.last_seq + 1 + index};
}

bool memo_is_repeated(const struct session *session)
{
    const struct call_memo *memo = memo_of(session);
    return memo && memo->state == MEMO_REPEATED;
}

uint64_t memo_created_ino(const struct session *session)
{
    return memo_is_repeated(session) ? memo_of(session)->ino : 0;
}

bool memo_take(struct session *session, const struct op *op, struct result *result)
{
    struct call_memo *memo = memo_of(session);
    if (!memo_is_repeated(session) || memo->effect != effect_of(op))
        return false;
    memo->state = MEMO_APPLIED;
    if (result)
        *result = (struct result){.number = memo->number, .other = memo->other};
    return true;
}

static struct call_memo *begin(struct session *session, const struct op *op)
{
    struct call_memo *memo = memo_of(session);
    if (!memo || memo->state == MEMO_REPEATED || !effect_of(op))
        return NULL;
    memo->state = MEMO_BLANK;
    memo->effect = effect_of(op);
    memo->ino = op && op->create ? op->create->ino : 0;
    memo->number = memo->other = 0;
    return memo;
}

void memo_note_sent(struct session *session, const struct op *op, struct request_id id)
{
    struct call_memo *memo = begin(session, op);
    if (!memo)
        return;
    memo->sent = id;
    memo->state = MEMO_SENT;
}

void memo_note_result(struct session *session, const struct op *op, const struct result *result)
{
    struct call_memo *memo = memo_of(session);
    if (!memo || memo->state != MEMO_SENT || memo->effect != effect_of(op))
        return;
    memo->number = result->number;
    memo->other = result->other;
    memo->state = result->error == 0 ? MEMO_APPLIED : MEMO_BLANK;
}

void memo_note_unstored(struct session *session, const struct op *op,
                        const struct unstored_record *record)
{
    struct call_memo *memo = begin(session, op);
    if (!memo)
        return;
    memo->unstored = ledger_reference(record);
    memo->losses = session->record->losses;
    memo->state = MEMO_UNSTORED;
}

void memos_note_loss(struct session *session)
{
    session->record->losses++;
    LEDGER_ORDER();
}
