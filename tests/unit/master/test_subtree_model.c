/* Seeded random requests from a confined token, with any inode numbers, while an admin moves things
 * in and out. What is inside is worked out here from the top down. After each request:
 *
 *   - its reply has no inode from outside, and no name that only ever was outside;
 *   - nothing outside has changed;
 *   - if it named an inode outside, it got the answer that an absent one gets.
 *
 * In the end the log is replayed. Arguments, for a longer run: the first seed, and how many. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "common/wire/inode_numbers.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "tests/unit/master/tenant.h"

enum {
    STEPS = 700,
    INODES_MAX = 4096,
    ABSENT = INODES_MAX - 1,
    OPEN = S_IFDIR | 0777,
};

/* Marks by inode number. */
struct survey {
    bool inside[INODES_MAX];
    GHashTable *old; /* the numbers that are inside, of snapshots and their shelves */
    uint64_t inodes, epoch, items, position;
};

struct world {
    struct rig *rig;
    struct tenant tenant;
    uint64_t top, yard, vault; /* things move between the first two, and never out of the vault */
    GRand *random;
    struct survey now;
    bool ever[INODES_MAX];
    uint64_t chunk;
    unsigned successes, refusals;
};

static bool has(GHashTable *set, uint64_t ino)
{
    return g_hash_table_contains(set, GSIZE_TO_POINTER(ino));
}

static bool is_inside(const struct survey *survey, uint64_t ino)
{
    return ino < INODES_MAX ? survey->inside[ino] : has(survey->old, ino);
}

static void descend(struct world *world, struct txn *txn, uint64_t ino, struct survey *survey)
{
    SCOPED_ARENA(arena);
    struct inode_row row;
    assert_true(inodes_peek(txn, ino, &arena, &row));
    if (ino_is_live(ino))
        survey->inside[ino] = world->ever[ino] = true;
    else
        g_hash_table_add(survey->old, GSIZE_TO_POINTER(ino));
    if (world->tenant.principal.mapping == MAP_ALL && row.attr.uid != TENANT_UID &&
        !(row.attr.mode & S_IXOTH))
        return;
    if (row.attr.has_snapshots)
        descend(world, txn, ino_of_shelf(ino), survey);
    for (struct entry entry = {.name = ""}; entries_after(txn, ino, entry.name, &arena, &entry);)
        descend(world, txn, entry.ino, survey);
}

/* What was inside and has no name now stays inside, and so does what the tenant has just made. */
static struct survey take_survey(struct world *world, bool by_tenant)
{
    struct txn *txn;
    assert_int_equal(store_begin_read(world->rig->master->api.store, &txn, NULL), 0);
    const struct store_header *header = store_header(txn);
    struct survey survey = {.old = g_hash_table_new(NULL, NULL),
                            .inodes = header->next_ino,
                            .epoch = header->epoch,
                            .items = header->last_trash,
                            .position = header->position};
    assert_true(survey.inodes < ABSENT);
    descend(world, txn, world->top, &survey);
    for (uint64_t ino = 1; ino < survey.inodes; ino++) {
        SCOPED_ARENA(arena);
        struct inode_row row;
        if (!survey.inside[ino] &&
            (world->now.inside[ino] || (by_tenant && ino >= world->now.inodes)))
            survey.inside[ino] = inodes_peek(txn, ino, &arena, &row) && row.attr.nlink == 0;
    }
    assert_int_equal(store_end(txn, NULL), 0);
    return survey;
}

/* Every row that is about an inode which the survey has outside. */
static GString *picture_outside(struct world *world, const struct survey *survey)
{
    static const enum table tables[] = {TABLE_INODES,       TABLE_ENTRIES,
                                        TABLE_XATTRS,       TABLE_EXTENTS,
                                        TABLE_LOCKS,        TABLE_QUOTAS,
                                        TABLE_SCHEDULES,    TABLE_RESTORES,
                                        TABLE_RESERVATIONS, TABLE_DIRECTORY_SNAPSHOTS,
                                        TABLE_RULES,        TABLE_ORPHANS,
                                        TABLE_TRASH};
    GString *picture = g_string_new(NULL);
    struct txn *txn;
    assert_int_equal(store_begin_read(world->rig->master->api.store, &txn, NULL), 0);
    for (size_t i = 0; i < G_N_ELEMENTS(tables); i++) {
        struct scan scan;
        for (scan_start(&scan, txn, tables[i], NULL, 0); scan_next(&scan);) {
            SCOPED_ARENA(arena);
            struct trash_row item = {.ino = key_number(&scan.key, 0)};
            if (tables[i] == TABLE_TRASH)
                scan_row(&scan, &arena, &item);
            if (item.ino >= survey->inodes || survey->inside[item.ino])
                continue;
            g_string_append_len(picture, (const char *)scan.key.bytes, (gssize)scan.key.length);
            g_string_append_len(picture, (const char *)scan.packed.data,
                                (gssize)scan.packed.length);
        }
    }
    assert_int_equal(store_end(txn, NULL), 0);
    return picture;
}

/* The choices of one request. The same seed makes them again. */
struct draw {
    struct world *world;
    GRand *random;
    bool absent;  /* give an absent inode for each that is outside */
    bool strayed; /* it has chosen one outside */
};

static uint32_t below(GRand *random, uint64_t limit)
{
    return (uint32_t)g_rand_int_range(random, 0, (gint32)limit);
}

static const char *any_name(GRand *random)
{
    static const char *const names[] = {"a", "b", "c", "d", "shut"};
    return names[below(random, G_N_ELEMENTS(names))];
}

static uint64_t any_ino(struct draw *draw)
{
    const struct survey *now = &draw->world->now;
    uint64_t ino = 2 + below(draw->random, now->inodes - 1);
    for (int tries = below(draw->random, 4) ? 8 : 0; tries > 0 && !now->inside[ino]; tries--)
        ino = 2 + below(draw->random, now->inodes - 1);
    uint32_t kind = below(draw->random, 24);
    uint64_t epoch = 1 + below(draw->random, now->epoch + 1);
    if (kind < 3)
        ino = ino_in_snapshot(ino, epoch);
    else if (kind < 4)
        ino = ino_of_shelf(ino);
    else if (kind < 5)
        ino = ino_in_snapshot(ino, epoch) - INO_SNAPSHOT + INO_INTERNAL;
    else if (kind < 10)
        ino = draw->world->top;
    draw->strayed |= !is_inside(now, ino);
    return draw->absent && !is_inside(now, ino) ? ino - ino_origin(ino) + ABSENT : ino;
}

static GString *describe(const struct schema *schema, const void *reply, int code,
                         const char *message)
{
    GString *text = g_string_new(code < 0 ? error_name(code) : "");
    if (code < 0)
        g_string_append_printf(text, ": %s", message);
    else
        schema_to_json(schema, reply, JSON_STYLE_SPARSE, text);
    return text;
}

static GString *send_operation(struct draw *draw)
{
    struct world *world = draw->world;
    GRand *random = draw->random;
    const uint32_t types[] = {S_IFDIR, S_IFDIR, S_IFREG, S_IFREG, S_IFLNK};
    uint64_t a = any_ino(draw);
    bool strayed = draw->strayed;
    uint64_t b = any_ino(draw);
    const char *name = any_name(random);
    const char *other = any_name(random);
    uint32_t mode = types[below(random, G_N_ELEMENTS(types))] | 0777;
    bool flag = below(random, 4) == 0;
    struct extent extent = {.length = 1, .chunk = world->chunk};
    const struct op ops[] = {
        OP(link, a, b, name),
        OP(rename, a, name, b, other, .exchange = flag),
        OP(clone, a, 0, b, 0, 1),
        OP(publish, a, b, name, .replace = true, .append = flag),
        /* From here on they name one inode. */
        OP(create, a, name, .mode = mode, .target = flag ? "/yard" : "../..", .draft = flag),
        OP(create, a, other, .mode = mode, .target = "a"),
        OP(unlink, a, name, flag),
        OP(setattr, a, flag ? SET_SIZE : SET_MTIME, .size = 3),
        OP(setxattr, a, "user.tag", .remove = flag),
        OP(commit, a, &extent, 1),
        OP(fallocate, a, 0, 2, flag),
        OP(lock, a, {.type = LOCK_TYPE_SHARED}),
        OP(reserve_file, a, 1000),
        OP(set_policy, a, 2, flag ? "a" : ""),
    };
    size_t choice = below(random, G_N_ELEMENTS(ops));
    draw->strayed = choice < 4 ? draw->strayed : strayed;
    struct result result = tenant_do(&world->tenant, ops[choice]);
    return describe(result_schema(), &result, result.error, result.message);
}

static GString *send_request(struct draw *draw)
{
    static const char *const paths[] = {"", "a", "a/b", "..", "../yard", "b/..", ".snapshots/a/a"};
    struct world *world = draw->world;
    GRand *random = draw->random;
    uint64_t ino = any_ino(draw);
    const char *name = any_name(random);
    const char *path = paths[below(random, G_N_ELEMENTS(paths))];
    const char *tag = "tag";
    struct view_request view = {.ino = ino, .name = name, .plus = true};
    struct snapshot_request snapshot = {ino, .name = name, .id = 1 + below(random, INT32_MAX)};
    struct path_request below_it = {ino, .path = below(random, 2) ? "" : name};
    struct trash_request trash = {
        ino, .items_count = 1,
        .items = &(struct trash_choice){1 + below(random, world->now.items + 1), .path = name}};
    struct usage_request usage = {ino, .set = &(struct op_set_quota){.files = 1000}};
    struct find_request find = {ino,        .name = "",   .type = "",
                                .mime = "", .tags = &tag, .tags_count = below(random, 2),
                                .limit = 4};
    const struct {
        api_handler *handler;
        const struct route *route;
        const void *request;
    } calls[] = {
#define CALL(name, request) {api_##name, route_##name(), request}
        CALL(getattr, &view),
        CALL(lookup, &view),
        CALL(list, &view),
        CALL(extents, &view),
        CALL(xattrs, &view),
        CALL(statfs, &view),
        CALL(resolve, (&(struct resolve_request){ino, path})),
        CALL(lock_test, (&(struct lock_query){.ino = ino})),
        CALL(snapshot_create, &snapshot),
        CALL(snapshot_list, &snapshot),
        CALL(snapshot_delete, &snapshot),
        CALL(snapshot_restore, &snapshot),
        CALL(snapshot_schedule, (&(struct schedule_request){ino, .every_ms = 1000, .keep = 1})),
        CALL(versions, &below_it),
        CALL(trash_list, &below_it),
        CALL(trash_restore, &trash),
        CALL(trash_empty, &trash),
        CALL(usage, &usage),
        CALL(quota, &usage),
        CALL(find, &find),
        CALL(watch, (&(struct watch_request){ino, .from = 1 + below(random, world->now.position)})),
#undef CALL
    };
    size_t choice = below(random, G_N_ELEMENTS(calls));
    const struct schema *schema = calls[choice].route->reply();
    g_autofree void *reply = g_malloc0(schema->size);
    int code = tenant_call(&world->tenant, calls[choice].handler, calls[choice].request, reply);
    /* A watcher may read what happened in a directory while that was inside. */
    draw->strayed &= calls[choice].handler != api_watch || ino >= INODES_MAX || !world->ever[ino];
    return describe(schema, reply, code, world->tenant.error.message);
}

static GString *send_any(struct draw *draw, uint32_t seed)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    draw->random = random;
    GString *text = below(random, 2) ? send_operation(draw) : send_request(draw);
    draw->random = NULL;
    return text;
}

static void remove_numbers(GString *text)
{
    for (size_t i = text->len; i-- > 0;)
        if (g_ascii_isdigit(text->str[i]))
            g_string_erase(text, (gssize)i, 1);
}

static void check_shown(const struct world *world, const struct survey *after, const char *text)
{
    if (strstr(text, "secret") || strstr(text, "vault"))
        fail_msg("a name from outside: %s", text);
    for (const char *at = text; (at = strstr(at + 1, "\"ino\":"));) {
        uint64_t ino = strtoull(at + strlen("\"ino\":"), NULL, 10);
        if (!is_inside(&world->now, ino) && !is_inside(after, ino))
            fail_msg("inode %" PRIu64 " is outside: %s", ino, text);
    }
    for (const char *at = text; (at = strstr(at + 1, "\"parent\":"));)
        if (!world->ever[ino_origin(strtoull(at + strlen("\"parent\":"), NULL, 10))])
            fail_msg("a parent is outside: %s", text);
}

static void replace_survey(struct world *world, const struct survey *survey)
{
    if (world->now.old)
        g_hash_table_destroy(world->now.old);
    world->now = *survey;
}

static void step_tenant(struct world *world)
{
    uint32_t seed = g_rand_int(world->random);
    struct draw draw = {.world = world};
    g_autoptr(GString) before = picture_outside(world, &world->now);
    g_autoptr(GString) text = send_any(&draw, seed);
    g_autoptr(GString) picture = picture_outside(world, &world->now);
    if (!g_string_equal(before, picture))
        fail_msg("something outside has changed: %s", text->str);
    const struct survey after = take_survey(world, true);
    check_shown(world, &after, text->str);
    world->successes += text->str[0] == '{';
    world->refusals += draw.strayed;
    if (draw.strayed) {
        g_autoptr(GString) twin = send_any(&(struct draw){world, .absent = true}, seed);
        /* Those in a message are the request's own. */
        if (text->str[0] != '{') {
            remove_numbers(text);
            remove_numbers(twin);
        }
        assert_string_equal(text->str, twin->str);
    }
    replace_survey(world, &after);
}

static void step_admin(struct world *world)
{
    GRand *random = world->random;
    const char *name = any_name(random);
    const char *other = any_name(random);
    const char *secret = arena_printf(&world->rig->arena, "secret-%s", name);
    uint64_t any = 2 + below(random, world->now.inodes - 1);
    const struct op ops[] = {
        OP(rename, world->top, name, world->yard, other, .no_replace = true),
        OP(rename, world->yard, name, world->top, other, .no_replace = true),
        OP(create, world->yard, name, .mode = OPEN),
        OP(create, world->vault, secret, .mode = S_IFREG | 0666),
        OP(unlink, world->vault, secret),
        OP(link, any, world->vault, secret),
        OP(link, any, world->top, name),
        OP(setxattr, any, "user.tag"),
        OP(take_snapshot, below(random, 2) ? ROOT_INO : world->vault, secret),
    };
    committer_apply(world->rig->master->api.committer, &ops[below(random, G_N_ELEMENTS(ops))],
                    &world->rig->arena, NULL, NULL);
    const struct survey after = take_survey(world, false);
    replace_survey(world, &after);
}

static void run(uint32_t seed)
{
    void *state;
    rig_setup(&state);
    struct rig *rig = state;
    g_autofree struct world *world = g_new0(struct world, 1);
    world->rig = rig;
    world->random = g_rand_new_with_seed(seed);
    scene_do(rig, OP(set_trash_time, seed % 3));
    scene_do(rig, OP(watch, 100000));
    world->top = scene_make(rig, ROOT_INO, "top", OPEN, TENANT_UID, 0);
    world->yard = scene_make(rig, ROOT_INO, "yard", OPEN, 0, 0);
    world->vault = scene_make(rig, ROOT_INO, "vault", OPEN, 0, 0);
    scene_fill(rig, scene_make(rig, world->vault, "secret", S_IFREG | 0666, TENANT_UID, 0));
    enum uid_mapping mapping = seed % 2 ? MAP_ALL : MAP_NONE;
    scene_make(rig, scene_make(rig, world->top, "shut", S_IFDIR | 0700, 0, 0),
               mapping == MAP_ALL ? "secret" : "a", S_IFREG | 0666, 0, 0);
    world->tenant = tenant_open(
        rig, 3, (struct principal){.role = ROLE_ADMIN, .subtree = world->top, .mapping = mapping});
    world->chunk = tenant_do(&world->tenant, OP(allocate, .capacity = 1)).chunk->chunk;
    const struct survey first = take_survey(world, false);
    replace_survey(world, &first);

    for (int step = 0; step < STEPS; step++)
        (below(world->random, 6) == 0 ? step_admin : step_tenant)(world);
    assert_true(world->successes > STEPS / 10 && world->refusals > STEPS / 10);
    rig_assert_replays(rig);
    g_hash_table_destroy(world->now.old);
    g_rand_free(world->random);
    rig_teardown(&state);
}

static void nothing_outside_is_shown_or_changed(void **state)
{
    const uint32_t *seeds = *state;
    for (uint32_t seed = seeds[0]; seed < seeds[0] + seeds[1]; seed++) {
        print_message("seed %u\n", seed);
        run(seed);
    }
}

int main(int argc, char **argv)
{
    uint32_t seeds[] = {argc > 1 ? (uint32_t)strtoul(argv[1], NULL, 10) : 1,
                        argc > 2 ? (uint32_t)strtoul(argv[2], NULL, 10) : 3};
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_prestate(nothing_outside_is_shown_or_changed, seeds),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
