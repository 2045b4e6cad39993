#include "common/auth/credentials_search.h"

#include <string.h>

#include "common/auth/token.h"
#include "common/base/log.h"
#include "common/base/paths.h"

enum {
    RANK_FOLDER = 1 << 4,
    RANK_ELSEWHERE = 1 << 8,
    RANK_UNSUITED = 1 << 9,
    RANK_EXPIRED = 1 << 10,
};

static int load(const char *path, struct arena *arena, struct candidate *candidate,
                struct token_claims *claims, struct error *error)
{
    *candidate = (struct candidate){0};
    int code = credentials_load(path, &candidate->credentials, error);
    if (code < 0)
        return code;
    if (token_peek(candidate->credentials.token, arena, claims, error) < 0) {
        credentials_clear(&candidate->credentials);
        return error_wrap(error, -EINVAL, "%s", path);
    }
    candidate->id = claims->jti;
    candidate->cluster = claims->cluster;
    candidate->role = role_from_name(claims->role);
    return 0;
}

int candidate_load(const char *path, struct candidate *candidate, struct error *error)
{
    SCOPED_ARENA(arena);
    struct token_claims claims;
    return load(path, &arena, candidate, &claims, error);
}

char **credentials_usual_folders(void)
{
    g_autoptr(GStrvBuilder) folders = g_strv_builder_new();
    g_autofree char *chosen = g_build_filename(g_get_user_config_dir(), "gfsfs", NULL);
    g_autofree char *usual = g_build_filename(g_get_home_dir(), ".config", "gfsfs", NULL);
    if (strcmp(chosen, usual) != 0)
        g_strv_builder_add(folders, chosen);
    g_strv_builder_add_many(folders, usual, "/etc/gfsfs", NULL);
    return g_strv_builder_end(folders);
}

static unsigned rank_of(const struct token_claims *claims, const char *path, bool server)
{
    enum role role = role_from_name(claims->role);
    bool whole = claims->subtree == ROOT_INO && !*claims->map;
    bool suits =
        server ? role == ROLE_SERVER || (role == ROLE_ADMIN && whole) : role != ROLE_SERVER;
    bool holds = !path || !*claims->path || path_below(claims->path, path);
    return (token_has_expired(claims->exp) ? RANK_EXPIRED : 0U) + (suits ? 0U : RANK_UNSUITED) +
           (holds ? 0U : RANK_ELSEWHERE) + 2 * (ROLE_SERVER - role) + (whole ? 0U : 1U);
}

static int by_rank(const void *left, const void *right)
{
    const struct candidate *a = left, *b = right;
    if (a->rank != b->rank)
        return a->rank < b->rank ? -1 : 1;
    return strcmp(a->credentials.path, b->credentials.path);
}

static void clear_candidate(void *candidate)
{
    credentials_clear(&((struct candidate *)candidate)->credentials);
}

GArray *credentials_search(char *const *folders, const char *path, bool server)
{
    GArray *found = g_array_new(false, false, sizeof(struct candidate));
    g_array_set_clear_func(found, clear_candidate);
    for (unsigned i = 0; folders[i]; i++) {
        g_autoptr(GDir) folder = g_dir_open(folders[i], 0, NULL);
        for (const char *name; folder && (name = g_dir_read_name(folder));) {
            SCOPED_ARENA(arena);
            const char *file = path_join(&arena, folders[i], name);
            struct candidate candidate;
            struct token_claims claims;
            struct error error;
            if (!g_file_test(file, G_FILE_TEST_IS_REGULAR))
                continue;
            int code = load(file, &arena, &candidate, &claims, &error);
            if (code == -EPROTONOSUPPORT)
                log_warning("%s", error.message);
            if (code < 0)
                continue;
            candidate.rank = rank_of(&claims, path, server) + i * RANK_FOLDER;
            g_array_append_val(found, candidate);
        }
    }
    g_array_sort(found, by_rank);
    return found;
}
