#include "master/auth/key_files.h"

#include <string.h>

#include "common/auth/token.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/auth/authority.h"

enum {
    RESCUE_LIFETIME_S = 15 * 60,
    RETRY_MS = 5000,
};

static int write_key(const struct signing_key *key, const char *path, struct error *error)
{
    g_autoptr(GString) text = g_string_new(NULL);
    schema_to_json(signing_key_schema(), key, JSON_STYLE_FULL, text);
    g_string_append_c(text, '\n');
    return credentials_save_text(text->str, path, error);
}

static int write_admin(const struct signing_key *key, uint64_t id, const struct token_row *row,
                       const char *path, struct error *error)
{
    SCOPED_ARENA(arena);
    SCOPED_CREDENTIALS(old);
    SCOPED_CREDENTIALS(new);
    struct token_claims claims;
    bool ours = credentials_load(path, &old, NULL) == 0 &&
                token_verify(old.token, key->key, &arena, &claims, NULL) == 0;
    if (row->revoked && !ours) {
        log_warning("the first admin's token is revoked, and %s is gone. To be able to --recover, "
                    "keep what --rescue prints",
                    path);
        return 0;
    }
    /* Whatever token the file has, it gets the secret that opens the metalog. */
    if (ours && (row->revoked || claims.jti != id))
        credentials_copy(&old, &new);
    else
        keys_issue(key, id, row, &new);
    g_free(new.recovery);
    keys_add_recovery(key, &new);
    int code = credentials_save(&new, path, error);
    if (code == 0 && !ours)
        log_info("the admin's credentials are in %s", path);
    return code;
}

static int write_both(struct store *store, const struct authority_settings *settings,
                      const char *folder, struct error *error)
{
    SCOPED_ARENA(arena);
    struct txn *txn;
    int code = store_begin_read(store, &txn, error);
    if (code < 0)
        return code;
    struct keys_row keys;
    struct signing_key key;
    struct token_row admin;
    bool found = keys_get(txn, &arena, &keys) && keys_get_signing(txn, &arena, &key) &&
                 store_get(txn, TABLE_TOKENS, KEY(keys.first_admin), &arena, &admin);
    code = store_end(txn, error);
    if (code < 0)
        return code;
    if (!found)
        return error_set(error, -ENOKEY, "the store has no keys yet");
    code = authority_complete(settings, &arena, &key, error);
    if (code == 0)
        code = write_key(&key, arena_printf(&arena, "%s/key", folder), error);
    if (code < 0)
        return code;
    return write_admin(&key, keys.first_admin, &admin,
                       arena_printf(&arena, "%s/credentials", folder), error);
}

void key_files_keep(struct key_files *files, struct store *store,
                    const struct authority_settings *settings, const char *folder)
{
    if (files->current || clock_ms() < files->retry_ms)
        return;
    struct error error;
    int code = write_both(store, settings, folder, &error);
    if (code < 0 && code != files->failure)
        log_error("%s; the master keeps trying", error.message);
    *files = (struct key_files){code == 0, code, clock_ms() + RETRY_MS};
}

int key_files_read(const char *folder, struct arena *arena, struct signing_key *key,
                   struct error *error)
{
    const char *path = arena_printf(arena, "%s/key", folder);
    g_autofree char *text = NULL;
    g_autoptr(GError) failure = NULL;
    size_t length;
    if (!g_file_get_contents(path, &text, &length, &failure))
        return error_set(error, -EIO,
                         "%s; run this as the user of a master that has started in that folder",
                         failure->message);
    struct error unused; /* it might quote the file */
    if (schema_from_json(signing_key_schema(), text, length, arena, key, &unused) < 0 ||
        key->format != SIGNING_KEY_FORMAT || key->key.length != TOKEN_KEY_SIZE)
        return error_set(error, -EINVAL,
                         "%s is damaged, or of another release; restart the master, which writes "
                         "it anew",
                         path);
    return 0;
}

int key_files_rescue(const char *folder, struct credentials *credentials, struct error *error)
{
    SCOPED_ARENA(arena);
    struct signing_key key = {0};
    int code = key_files_read(folder, &arena, &key, error);
    if (code < 0)
        return code;
    keys_issue_direct(&key, ROLE_ADMIN, (uint64_t)clock_wall().tv_sec + RESCUE_LIFETIME_S,
                      credentials);
    keys_add_recovery(&key, credentials);
    return 0;
}
