/* The operations on keys and tokens. */
#include "master/state/tokens.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/wire/inode_numbers.h"
#include "master/state/apply.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

enum {
    EXPIRED_KEPT_MS = 7 * 24 * 3600 * 1000,
    PRUNE_LOOKS = 16,
};

uint64_t tokens_end_ms(struct txn *txn, const struct token_row *row)
{
    if (row->expires == 0)
        return UINT64_MAX;
    if (row->end_ms != 0)
        return row->end_ms;
    /* One of format 1 that a clock far ahead has made gets its lifetime, and no more. */
    uint64_t began = store_header(txn)->cluster_began_ms / 1000;
    uint64_t ahead = began != 0 && row->created > began ? row->created - began : 0;
    return (row->expires - MIN(ahead, row->expires)) * 1000;
}

static int install_keys(struct apply *apply, const struct keys_row *keys)
{
    store_put(apply->txn, TABLE_KEYS, KEY(0), keys);
    const struct op_add_token admin = {
        keys->first_admin,
        {.role = ROLE_ADMIN, .subtree = ROOT_INO, .name = "first admin", .keys = keys->number}};
    return apply_add_token(apply, &admin);
}

int apply_found_keys(struct apply *apply, const struct op_found_keys *op)
{
    return store_get(apply->txn, TABLE_KEYS, KEY(0), NULL, NULL) ? 0
                                                                 : install_keys(apply, &op->keys);
}

static void revoke_below(struct apply *apply, uint32_t keys)
{
    struct scan scan;
    for (scan_start(&scan, apply->txn, TABLE_TOKENS, NULL, 0); scan_next(&scan);) {
        struct token_row row;
        scan_row(&scan, apply->arena, &row);
        if (row.keys < keys && !row.revoked)
            apply_revoke_token(apply, &(struct op_revoke_token){key_number(&scan.key, 0)});
    }
}

int apply_change_keys(struct apply *apply, const struct op_change_keys *op)
{
    struct keys_row keys;
    if (!store_get(apply->txn, TABLE_KEYS, KEY(0), apply->arena, &keys))
        return error_set(apply->error, -ENOKEY, "the store has no keys yet");
    if (op->keys)
        return keys.wanted && op->keys->number == keys.number + 1 ? install_keys(apply, op->keys)
                                                                  : 0;
    if (op->want ? op->want > keys.number + 1 : op->retire_below != keys.number)
        return error_set(apply->error, -ESTALE, "the keys are not those that the request is about");
    if (op->want && op->want <= keys.number)
        return 0;
    if (op->want && keys.old_token_key.length > 0)
        return error_set(apply->error, -EBUSY,
                         "the last replacement is not over; end it with `gfsfs keys --finish`");
    if (op->want) {
        keys.wanted = true;
    } else {
        keys.old_token_key = (struct bytes){0};
        revoke_below(apply, keys.number);
    }
    store_put(apply->txn, TABLE_KEYS, KEY(0), &keys);
    return 0;
}

/* Ids are random, so the rows that follow a new one are a fair sample. */
static void prune_after(struct apply *apply, uint64_t id)
{
    struct scan scan;
    scan_start(&scan, apply->txn, TABLE_TOKENS, KEY(id), 0);
    for (unsigned looks = 0; looks < PRUNE_LOOKS && scan_next(&scan); looks++) {
        struct token_row row;
        scan_row(&scan, apply->arena, &row);
        if (row.expires != 0 && tokens_end_ms(apply->txn, &row) + EXPIRED_KEPT_MS <
                                    (uint64_t)apply->cluster_time.tv_sec * 1000)
            store_delete(apply->txn, TABLE_TOKENS, &scan.key);
    }
}

static bool have_same_rights(const struct token_row *a, const struct token_row *b)
{
    return a->role == b->role && a->subtree == b->subtree && a->mapping == b->mapping &&
           a->uid == b->uid && a->gid == b->gid;
}

int apply_add_token(struct apply *apply, const struct op_add_token *op)
{
    struct token_row row;
    if (store_get(apply->txn, TABLE_TOKENS, KEY(op->id), apply->arena, &row))
        return row.issuer == op->token.issuer && have_same_rights(&row, &op->token) && !row.revoked
                   ? 0
                   : error_set(apply->error, -EEXIST, "there is a token %016" PRIx64 " already",
                               op->id);
    row = op->token;
    struct inode_row top;
    if (!ino_is_live(row.subtree))
        return error_set(apply->error, -EINVAL, "a token's subtree cannot be in a snapshot");
    if (!inodes_peek(apply->txn, row.subtree, apply->arena, &top) || top.attr.nlink == 0)
        return error_set(apply->error, -ESTALE, "the token's subtree does not exist");
    if (!S_ISDIR(top.attr.mode))
        return error_set(apply->error, -ENOTDIR, "a token's subtree must be a directory");
    row.path = entries_path(apply->txn, row.subtree, apply->arena);
    row.created = (uint64_t)apply->master_time.tv_sec;
    prune_after(apply, op->id);
    store_put(apply->txn, TABLE_TOKENS, KEY(op->id), &row);
    return 0;
}

int apply_revoke_token(struct apply *apply, const struct op_revoke_token *op)
{
    struct token_row row;
    if (!store_get(apply->txn, TABLE_TOKENS, KEY(op->id), apply->arena, &row))
        return error_set(apply->error, -ENOENT,
                         "there is no token %016" PRIx64 "; `gfsfs token list` shows them", op->id);
    row.revoked = row.revoked ? row.revoked : MAX((uint64_t)apply->master_time.tv_sec, 1);
    store_put(apply->txn, TABLE_TOKENS, KEY(op->id), &row);
    return 0;
}

int apply_pass_session(struct apply *apply, const struct op_pass_session *op)
{
    struct txn *txn = apply->txn;
    struct session_row session;
    struct token_row owner, heir;
    bool known = store_get(txn, TABLE_SESSIONS, KEY(op->session), apply->arena, &session);
    if (known && session.token == op->heir && session.former_token == op->token)
        return 0;
    if (!known || session.token != op->token)
        return error_set(apply->error, -E_SESSION_UNKNOWN, "this token has no session %016" PRIx64,
                         op->session);
    if (!store_get(txn, TABLE_TOKENS, KEY(op->token), apply->arena, &owner) ||
        !store_get(txn, TABLE_TOKENS, KEY(op->heir), apply->arena, &heir) || heir.revoked ||
        tokens_end_ms(txn, &heir) <= clock_to_ms(apply->cluster_time))
        return error_set(apply->error, -ENOKEY, "the new token is not valid");
    if (!have_same_rights(&owner, &heir))
        return error_set(apply->error, -EXDEV, "the new token has other rights");
    session.former_token = op->token;
    session.token = op->heir;
    store_put(txn, TABLE_SESSIONS, KEY(op->session), &session);
    return 0;
}
