#include "fuse/client/write/loss.h"

#include <errno.h>
#include <stdbool.h>

void losses_init(struct losses *losses, struct ledger *ledger)
{
    losses->ledger = ledger;
    losses->by_ino = g_hash_table_new(g_int64_hash, g_int64_equal);
    losses->undone = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    losses->rewrites = g_new(struct rewrite, REWRITES_KEPT);
}

void losses_free(struct losses *losses)
{
    g_hash_table_destroy(losses->by_ino);
    g_hash_table_destroy(losses->undone);
    g_free(losses->rewrites);
}

int loss_error(int code)
{
    return code == -ENOSPC || code == -EDQUOT || code == -EFBIG ? code : -EIO;
}

void losses_inherit(struct losses *losses, struct loss_record *record)
{
    g_hash_table_add(losses->by_ino, record);
}

void losses_note(struct losses *losses, uint64_t ino, int code)
{
    const struct loss_record loss = {.ino = ino, .error = loss_error(code)};
    struct loss_record *known = g_hash_table_lookup(losses->by_ino, &ino);
    if (known)
        *known = loss;
    else
        losses_inherit(losses, ledger_add(losses->ledger, RECORD_LOSS, &loss, sizeof loss));
}

int losses_peek(const struct losses *losses, uint64_t ino)
{
    const struct loss_record *loss = g_hash_table_lookup(losses->by_ino, &ino);
    return loss ? loss->error : 0;
}

int losses_report(struct losses *losses, uint64_t ino)
{
    int error = losses_peek(losses, ino);
    void *record;
    if (g_hash_table_steal_extended(losses->by_ino, &ino, &record, NULL))
        ledger_remove(losses->ledger, record);
    return error;
}

int losses_peek_for_rename(const struct losses *losses, uint64_t ino)
{
    const struct loss_record *loss = g_hash_table_lookup(losses->by_ino, &ino);
    if (loss && !loss->rename_told)
        return loss->error;
    return g_hash_table_contains(losses->undone, &ino) ? -EIO : 0;
}

int losses_report_to_rename(struct losses *losses, uint64_t ino)
{
    int error = losses_peek_for_rename(losses, ino);
    struct loss_record *loss = g_hash_table_lookup(losses->by_ino, &ino);
    if (loss)
        loss->rename_told = true;
    g_hash_table_remove(losses->undone, &ino);
    return error;
}

void losses_note_rewrite(struct losses *losses, uint64_t ino, uint64_t seq)
{
    losses->rewrites[losses->rewrites_count++ % REWRITES_KEPT] = (struct rewrite){ino, seq};
}

void losses_note_undone(struct losses *losses, uint64_t lost_from)
{
    for (size_t i = 0; i < MIN(losses->rewrites_count, REWRITES_KEPT); i++)
        if (losses->rewrites[i].seq >= lost_from)
            g_hash_table_add(losses->undone, g_memdup2(&losses->rewrites[i].ino, sizeof(uint64_t)));
}
