/* The course of a round. Each end is told only what the other has made durable:
 *
 * 1. The destination begins a run, and says which round it has and which is under way.
 * 2. The source keeps its snapshots of those, and takes a new one if none is under way.
 * 3. The pages go over.
 * 4. The destination takes its snapshot.
 * 5. The source lets go of the round before. */
#include "fuse/mirror/round.h"

#include <inttypes.h>
#include <string.h>

#include "common/env/clock.h"
#include "common/wire/mirror_rules.h"

struct course {
    struct round round;
    const struct mirror_order *order;
    struct arena *arena;
    struct error *error;
    struct mirror_report *report;
    struct mirror_state source, destination;
    struct mirror_offer offer;
    uint64_t age_ms, age_as_of_ms; /* of the source's snapshot, and when that was so */
};

static int ask_source(struct course *course, const struct op_mirror *op)
{
    return mirror_ask(course->order, &course->order->source, op, course->arena, &course->source,
                      course->error);
}

static int ask_destination(struct course *course, const struct op_mirror *op)
{
    const struct mirror_site *site = &course->order->destination;
    int code =
        mirror_ask(course->order, site, op, course->arena, &course->destination, course->error);
    if (code == 0 && op && !course->destination.incoming)
        return error_set(course->error, -EBUSY, "%s has been promoted", site->name);
    return code;
}

static int advise(struct course *course, int code, const char *advice)
{
    g_strlcat(course->error->message, advice, sizeof course->error->message);
    return code;
}

static const char *name_for_now(struct course *course, const char *prefix)
{
    char text[32] = "";
    struct tm parts;
    const struct timespec now = clock_wall();
    if (gmtime_r(&now.tv_sec, &parts))
        strftime(text, sizeof text, "%Y-%m-%dT%H%M%SZ", &parts);
    return arena_printf(course->arena, "%s%s-%08" PRIx32, prefix, text,
                        (uint32_t)course->round.run);
}

/* The latest round that both ends have a snapshot of; NULL if there is none. */
static int find_common_round(struct course *course, const char **round)
{
    int code = ask_destination(course, NULL);
    *round = NULL;
    for (size_t i = 0; code == 0 && i < course->destination.rounds_count; i++)
        for (size_t j = 0; j < course->source.rounds_count; j++)
            if (strcmp(course->destination.rounds[i], course->source.rounds[j]) == 0)
                *round = course->destination.rounds[i];
    return code;
}

static int plan_rollback(struct course *course, struct mirror_begin *begin)
{
    const struct mirror_order *order = course->order;
    int code = find_common_round(course, &begin->rollback);
    if (code == 0 && !begin->rollback)
        return error_set(course->error, -ENOENT,
                         "%s and %s have no round in common; mirror into an empty directory",
                         order->source.name, order->destination.name);
    begin->keep_as = name_for_now(course, "before-rollback-");
    course->report->kept_as = course->destination.incoming ? NULL : begin->keep_as;
    return code;
}

static int begin_run(struct course *course)
{
    const struct mirror_order *order = course->order;
    int code = ask_source(course, NULL);
    if (code == 0 && course->source.inside)
        return error_set(course->error, -EROFS,
                         "%s is the destination of a mirror itself; promote it first",
                         order->source.name);
    struct mirror_begin begin = {{course->source.cluster, order->source.ino, order->source.name},
                                 .max_lag_ms = order->max_lag_ms};
    if (code == 0 && order->rollback)
        code = plan_rollback(course, &begin);
    if (code == 0)
        code =
            ask_destination(course, &(struct op_mirror){.run = course->round.run, .begin = &begin});
    if (code != -ENOTEMPTY || order->rollback)
        return code;
    const struct error refusal = *course->error;
    bool related = find_common_round(course, &begin.rollback) == 0 && begin.rollback;
    *course->error = refusal;
    return advise(course, code,
                  related ? "; the two were a mirror once, so --rollback can undo its changes since"
                          : "; choose an empty directory");
}

static int make_offer(struct course *course)
{
    const struct mirror_order *order = course->order;
    const struct mirror_row *row = course->destination.incoming;
    struct round *round = &course->round;
    bool resumed = course->report->resumed = row->pending[0] != '\0';
    round->base = row->round;
    round->name = resumed ? row->pending : name_for_now(course, MIRROR_ROUND_PREFIX);
    round->cursor = row->cursor;
    /* The offer that ends the round has the next turn, so that this one cannot overtake it. */
    course->offer = (struct mirror_offer){
        {course->destination.cluster, order->destination.ino, order->destination.name},
        .turn = 2 * row->turn,
        .max_lag_ms = row->max_lag_ms,
        .round = round->base,
        .pending = round->name,
        .take = !resumed};
    course->age_as_of_ms = clock_ms();
    int code = ask_source(course, &(struct op_mirror){.run = round->run, .offer = &course->offer});
    if (code == -ENOENT)
        return advise(course, code,
                      round->base[0] != '\0'
                          ? "; --rollback goes back to one that both ends have"
                          : "; run `gfsfs mirror forget` on the destination, and empty it");
    const struct mirror_state *source = &course->source;
    for (size_t i = 0; code == 0 && i < source->outgoing_count; i++)
        if (strcmp(source->outgoing[i].pending, round->name) == 0)
            course->age_ms = source->now_ms - MIN(source->outgoing[i].pending_ms, source->now_ms);
    return code;
}

static int count_bytes(struct course *course)
{
    SCOPED_ARENA(last); /* has the cursor */
    struct steps_page page = {.next = course->round.cursor};
    uint64_t total = 0;
    int code;
    do {
        struct arena arena = {0};
        code = round_fetch_steps(&course->round, page.next, FILE_SIZE_MAX, &arena, &page,
                                 course->error);
        arena_free(&last);
        last = arena;
        for (size_t i = 0; code == 0 && i < page.steps_count; i++)
            for (size_t j = 0; j < page.steps[i].ranges_count; j++)
                total += page.steps[i].ranges[j].hole ? 0 : page.steps[i].ranges[j].length;
    } while (code == 0 && page.next.length > 0);
    *course->order->total = total;
    return code;
}

static int send_pages(struct course *course)
{
    if (course->report->resumed && course->round.cursor.length == 0 &&
        !course->destination.incoming->at_start)
        return 0;
    int code = course->order->total ? count_bytes(course) : 0;
    return code < 0 ? code : round_send(&course->round, course->report, course->error);
}

static int finish_round(struct course *course)
{
    const struct round *round = &course->round;
    struct mirror_finish finish = {round->name, course->age_ms + clock_ms() - course->age_as_of_ms,
                                   course->order->keep};
    int code = ask_destination(course, &(struct op_mirror){.run = round->run, .finish = &finish});
    if (code < 0)
        return code;
    course->report->round = course->offer.round = course->destination.incoming->round;
    course->report->changed = strcmp(course->report->round, round->base) != 0;
    course->offer.pending = "";
    course->offer.take = false;
    course->offer.turn++;
    return ask_source(course, &(struct op_mirror){.run = round->run, .offer = &course->offer});
}

int mirror_run_round(const struct mirror_order *order, struct arena *arena,
                     struct mirror_report *report, struct error *error)
{
    struct course course = {.round = {.order = order, .run = random_id()},
                            .order = order,
                            .arena = arena,
                            .error = error,
                            .report = report};
    uint64_t began_ms = clock_ms();
    *report = (struct mirror_report){0};
    int code = begin_run(&course);
    if (code == 0)
        code = make_offer(&course);
    if (code == 0)
        code = send_pages(&course);
    if (code == 0)
        code = finish_round(&course);
    report->took_ms = clock_ms() - began_ms;
    return code == -EUCLEAN ? advise(&course, code, "; --rollback starts the round again") : code;
}
