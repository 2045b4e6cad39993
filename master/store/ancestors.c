/* 1. A directory has a shortcut only if it has a name, and if so has each directory above it up to
 *    the answer. So a change to a directory without one makes no answer wrong.
 * 2. Any other change that a test could see drops all shortcuts; or, if the directory is empty,
 *    only its own. So do an undone operation and an abandoned transaction, if they added some.
 * 3. So an answer holds from the operation that found it until it is dropped. A reader takes those
 *    that were found before its instant. Only the writer adds and drops them. */
#include "master/store/ancestors.h"

#include <string.h>

#include "common/wire/inode_numbers.h"
#include "master/store/inodes.h"
#include "master/store/private.h"

enum {
    LOOK_FROM_LEVEL = 8, /* most searches end sooner, and take no lock */
    KEEP_FROM_LEVEL = 24,
    ANSWERS_MAX = 1 << 17, /* about 20 MiB */
};

/* These two have no padding, and are compared whole. */
struct question {
    uint64_t test, subtree, mapping, uid, gid;
};

struct looks {
    uint64_t parent, mode, uid, gid, named, policy_own, trash_own;
};

struct answer {
    struct question question;
    uint64_t ancestor; /* 0 for none */
    uint64_t position; /* before the operation that found it */
};

struct shortcut {
    uint64_t directory;
    struct looks looks;
    GSList *answers;
};

struct shortcuts {
    pthread_mutex_t mutex; /* the writer takes it to change `by_directory`, and others to read it */
    GHashTable *by_directory;
    /* The writer's: */
    size_t answers;
    uint64_t position; /* of the latest answer */
};

struct step {
    uint64_t directory;
    struct looks looks;
};

static void shortcut_free(void *data)
{
    struct shortcut *shortcut = data;
    g_slist_free_full(shortcut->answers, g_free);
    g_free(shortcut);
}

struct shortcuts *ancestors_new_shortcuts(void)
{
    struct shortcuts *shortcuts = g_new0(struct shortcuts, 1);
    pthread_mutex_init(&shortcuts->mutex, NULL);
    shortcuts->by_directory =
        g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, shortcut_free);
    return shortcuts;
}

void ancestors_free_shortcuts(struct shortcuts *shortcuts)
{
    g_hash_table_destroy(shortcuts->by_directory);
    pthread_mutex_destroy(&shortcuts->mutex);
    g_free(shortcuts);
}

static void drop_all(struct shortcuts *shortcuts)
{
    pthread_mutex_lock(&shortcuts->mutex);
    g_hash_table_remove_all(shortcuts->by_directory);
    pthread_mutex_unlock(&shortcuts->mutex);
    shortcuts->answers = 0;
}

static struct looks looks_of(const struct inode_row *row)
{
    const struct attr *attr = &row->attr;
    return (struct looks){row->link_parent, attr->mode,       attr->uid,     attr->gid,
                          attr->nlink != 0, attr->policy_own, row->trash_own};
}

void ancestors_note_inode(struct txn *txn, const struct inode_row *row)
{
    struct shortcuts *shortcuts = txn->store->shortcuts;
    const struct shortcut *shortcut = g_hash_table_lookup(shortcuts->by_directory, &row->attr.ino);
    const struct looks looks = looks_of(row);
    if (!shortcut || memcmp(&looks, &shortcut->looks, sizeof looks) == 0)
        return;
    if (row->attr.size > 0) {
        drop_all(shortcuts);
        return;
    }
    shortcuts->answers -= g_slist_length(shortcut->answers);
    pthread_mutex_lock(&shortcuts->mutex);
    g_hash_table_remove(shortcuts->by_directory, &row->attr.ino);
    pthread_mutex_unlock(&shortcuts->mutex);
}

void ancestors_note_row(struct txn *txn, enum table table, const struct key *key, bool deleting)
{
    struct shortcuts *shortcuts = txn->store->shortcuts;
    if ((table == TABLE_XATTRS || table == TABLE_QUOTAS || table == TABLE_RULES ||
         table == TABLE_MIRRORS) &&
        g_hash_table_contains(shortcuts->by_directory, &(uint64_t){key_number(key, 0)}) &&
        (table == TABLE_XATTRS || store_get(txn, table, key, NULL, NULL) == deleting))
        drop_all(shortcuts);
}

void ancestors_note_position(struct txn *txn)
{
    struct shortcuts *shortcuts = txn->store->shortcuts;
    if (shortcuts->answers > 0 && shortcuts->position >= txn->header.position)
        drop_all(shortcuts);
}

static const struct answer *answer_of(const struct shortcut *shortcut,
                                      const struct question *question)
{
    for (const GSList *at = shortcut ? shortcut->answers : NULL; at; at = at->next)
        if (memcmp(&((struct answer *)at->data)->question, question, sizeof *question) == 0)
            return at->data;
    return NULL;
}

static bool recall(struct txn *txn, const struct question *question, uint64_t directory,
                   uint64_t *ancestor)
{
    struct shortcuts *shortcuts = txn->store->shortcuts;
    pthread_mutex_lock(&shortcuts->mutex);
    const struct answer *answer =
        answer_of(g_hash_table_lookup(shortcuts->by_directory, &directory), question);
    bool known = answer && (txn->writes || answer->position < txn->header.position);
    if (known)
        *ancestor = answer->ancestor;
    pthread_mutex_unlock(&shortcuts->mutex);
    return known;
}

static void keep(struct txn *txn, const struct step *way, size_t count, const struct answer *answer)
{
    struct shortcuts *shortcuts = txn->store->shortcuts;
    if (shortcuts->answers + count > ANSWERS_MAX) {
        drop_all(shortcuts); /* the way may have ended at one of those, so it goes too */
        return;
    }
    pthread_mutex_lock(&shortcuts->mutex);
    for (const struct step *step = way; step < way + count; step++) {
        struct shortcut *shortcut = g_hash_table_lookup(shortcuts->by_directory, &step->directory);
        if (!ino_is_live(step->directory) || !step->looks.named ||
            answer_of(shortcut, &answer->question))
            continue;
        if (!shortcut) {
            shortcut =
                g_memdup2(&(struct shortcut){step->directory, step->looks, NULL}, sizeof *shortcut);
            g_hash_table_add(shortcuts->by_directory, shortcut);
        }
        shortcut->answers = g_slist_prepend(shortcut->answers, g_memdup2(answer, sizeof *answer));
        shortcuts->answers++;
    }
    pthread_mutex_unlock(&shortcuts->mutex);
    shortcuts->position = answer->position;
}

bool ancestors_find(struct txn *txn, uint64_t directory, const struct ancestor_query *query,
                    struct arena *arena, struct inode_row *found)
{
    const struct warrant *warrant = query->warrant ? query->warrant : &(struct warrant){0};
    struct answer answer = {
        {(uintptr_t)query->test, warrant->subtree, warrant->mapping, warrant->uid, warrant->gid},
        .position = txn->header.position};
    SCOPED_ARENA(scratch);
    struct step *way = NULL; /* from LOOK_FROM_LEVEL on */
    size_t way_count = 0, level = 0;
    bool recalled = false;
    for (uint64_t behind = directory;;) {
        if (level++ >= LOOK_FROM_LEVEL &&
            (recalled = recall(txn, &answer.question, directory, &answer.ancestor)))
            break;
        if (!inodes_peek(txn, directory, arena, found))
            return false;
        if (txn->writes && level > LOOK_FROM_LEVEL)
            *ARENA_PUSH(&scratch, way) = (struct step){directory, looks_of(found)};
        answer.ancestor = query->test(txn, query->warrant, found) ? directory : 0;
        if (answer.ancestor != 0 || directory == ROOT_INO)
            break;
        directory = found->link_parent;
        if (directory == behind) {
            store_damaged(txn, "the root is not above directory", directory);
            return false;
        }
        behind = level & (level - 1) ? behind : directory; /* Brent's way to find a circle */
    }
    if (txn->writes && level >= KEEP_FROM_LEVEL)
        keep(txn, way, way_count, &answer);
    return answer.ancestor != 0 && (!recalled || inodes_peek(txn, answer.ancestor, arena, found));
}
