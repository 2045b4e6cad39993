#include "master/leases/departures.h"

#include <string.h>
#include <sys/stat.h>

#include "common/wire/acl.h"
#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "master/leases/session_limits.h"
#include "master/state/reach.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

struct departure {
    struct confined_session session;
    uint64_t directory;
};

/* The inode whose permissions the operation may change, or 0. */
static uint64_t reguarded_by(const struct op *op)
{
    if (op->setattr && (op->setattr->set & (SET_MODE | SET_UID | SET_GID)))
        return op->setattr->ino;
    return op->setxattr && strcmp(op->setxattr->name, ACL_ACCESS_XATTR) == 0 ? op->setxattr->ino
                                                                             : 0;
}

static uint64_t find(struct txn *txn, uint64_t parent, const char *name)
{
    return name_check(name, NULL) == 0 ? entries_find(txn, parent, name) : 0;
}

static void add_those_inside(struct txn *txn, const struct confined_sessions *confined,
                             uint64_t directory, bool moves, struct arena *arena,
                             struct departures *departures)
{
    struct inode_row inode;
    if (!inodes_peek(txn, directory, arena, &inode) || !S_ISDIR(inode.attr.mode))
        return;
    for (size_t i = 0; i < confined->items_count; i++) {
        const struct warrant *warrant = &confined->items[i].warrant;
        if ((moves || warrant_is_squashed(warrant)) && reach_below(txn, warrant, directory))
            *ARENA_PUSH(arena, departures->items) =
                (struct departure){confined->items[i], directory};
    }
}

struct departures departures_foresee(struct sessions *sessions, struct txn *txn,
                                     const struct op *op, struct arena *arena)
{
    struct departures departures = {0};
    const struct op_rename *rename = op->rename;
    bool moves = rename && rename->parent != rename->new_parent;
    if (!moves && reguarded_by(op) == 0)
        return departures;
    SCOPED_ARENA(scratch);
    const struct confined_sessions confined = session_limits_list_confined(sessions, &scratch);
    if (confined.items_count == 0)
        return departures;
    add_those_inside(txn, &confined,
                     moves ? find(txn, rename->parent, rename->name) : reguarded_by(op), moves,
                     arena, &departures);
    if (moves && rename->exchange)
        add_those_inside(txn, &confined, find(txn, rename->new_parent, rename->new_name), true,
                         arena, &departures);
    return departures;
}

void departures_break_leases(struct sessions *sessions, struct txn *txn,
                             const struct departures *departures)
{
    for (size_t i = 0; i < departures->items_count; i++) {
        const struct confined_session *session = &departures->items[i].session;
        if (reach_below(txn, &session->warrant, departures->items[i].directory))
            continue;
        g_autoptr(GArray) leased = session_limits_fence(sessions, session->id);
        for (guint j = 0; j < leased->len; j++) {
            uint64_t ino = g_array_index(leased, uint64_t, j);
            if (!(ino & INO_INTERNAL) && !reach_inode(txn, &session->warrant, ino))
                store_touch_new(txn, ino)->breaks = LEASE_ALL;
        }
    }
}
