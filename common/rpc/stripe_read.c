#include "common/rpc/stripe_read.h"

#include <string.h>

#include "common/wire/reed_solomon.h"

/* One position of the stripe, as sets of fragments. */
struct column {
    uint32_t wanted;
    uint32_t have;
    uint32_t asked; /* those of them that we do not have cannot be had */
    uint32_t asking;
};

/* The positions that one read concerns, in all fragments. */
struct grid {
    struct stripe_reader *reader;
    unsigned data, fragments;
    uint32_t first, width;
    struct column *columns;
    uint8_t **places; /* by fragment, then by column */
    bool *skip;       /* likewise: the flags of the chunk_reads */
    GPtrArray *scratch;
    uint32_t silent; /* fragments whose servers have not answered */
    struct error cause;
};

static unsigned count_of(uint32_t set)
{
    return (unsigned)__builtin_popcount(set);
}

static uint32_t first_few(uint32_t set, unsigned count)
{
    uint32_t rest = set;
    for (; count > 0 && rest; count--)
        rest &= rest - 1;
    return set & ~rest;
}

static void grid_init(struct grid *grid, struct stripe_reader *reader, uint32_t first, uint32_t end)
{
    uint32_t coding = reader->shape.coding;
    size_t cells = (size_t)policy_fragments(coding) * (end - first);
    *grid = (struct grid){.reader = reader,
                          .data = policy_data(coding),
                          .fragments = policy_fragments(coding),
                          .first = first,
                          .width = end - first,
                          .columns = g_new0(struct column, end - first),
                          .places = g_new0(uint8_t *, cells),
                          .skip = g_new(bool, cells),
                          .scratch = g_ptr_array_new_with_free_func(g_free)};
    for (unsigned i = 0; i < grid->fragments; i++)
        grid->silent |= reader->fragments[i].address_count == 0 ? 1U << i : 0;
    error_set(&grid->cause, -E_UNREACHABLE, "no server that is up holds the others");
}

static void grid_clear(struct grid *grid)
{
    g_ptr_array_unref(grid->scratch);
    g_free(grid->skip);
    g_free(grid->places);
    g_free(grid->columns);
}

static void want(struct grid *grid, struct stripe_place place, uint8_t *payload)
{
    uint32_t column = place.position - grid->first;
    grid->columns[column].wanted |= 1U << place.fragment;
    grid->places[place.fragment * grid->width + column] = payload;
}

/* The fragments to ask next for this position; none if it is complete, or hopeless. */
static uint32_t choose(const struct grid *grid, const struct column *column, uint32_t doubtful)
{
    uint32_t lacking = column->wanted & ~column->have;
    if (!lacking || count_of(column->have) >= grid->data)
        return 0;
    uint32_t open = ((1U << grid->fragments) - 1) & ~column->asked & ~grid->silent;
    uint32_t sound = open & ~doubtful;
    if (!(lacking & ~sound))
        return lacking;
    unsigned needed = grid->data - count_of(column->have);
    if (count_of(sound) < needed && !(lacking & ~open))
        return lacking;
    if (count_of(open) < needed)
        return 0;
    uint32_t chosen = lacking & sound;
    chosen |= first_few(sound & ~chosen, needed - MIN(needed, count_of(chosen)));
    return chosen | first_few(open & ~chosen, needed - MIN(needed, count_of(chosen)));
}

/* Returns the fragments that any position asks for. */
static uint32_t plan_round(struct grid *grid)
{
    uint32_t doubtful = 0, distant = 0, all = 0;
    for (unsigned i = 0; i < grid->fragments; i++) {
        doubtful |= grid->reader->fragments[i].doubtful ? 1U << i : 0;
        distant |= grid->reader->fragments[i].distant ? 1U << i : 0;
    }
    grid->reader->hindered |= (doubtful | grid->silent) != 0;
    if (grid->fragments - count_of(doubtful | grid->silent | distant) >= grid->data)
        doubtful |= distant;
    for (struct column *column = grid->columns; column < grid->columns + grid->width; column++) {
        column->asking = choose(grid, column, doubtful);
        column->asked |= column->asking;
        all |= column->asking;
    }
    return all;
}

/* Finds room for the slices that are only fetched to compute others from. */
static void prepare_fragment(struct grid *grid, unsigned fragment)
{
    uint8_t **places = grid->places + fragment * grid->width;
    bool *skip = grid->skip + fragment * grid->width;
    size_t homeless = 0;
    for (uint32_t i = 0; i < grid->width; i++) {
        skip[i] = !(grid->columns[i].asking >> fragment & 1);
        homeless += !skip[i] && !places[i];
    }
    if (homeless == 0)
        return;
    uint8_t *room = g_malloc(homeless * SLICE_PAYLOAD);
    g_ptr_array_add(grid->scratch, room);
    for (uint32_t i = 0; i < grid->width; i++)
        if (!skip[i] && !places[i])
            places[i] = room + --homeless * SLICE_PAYLOAD;
}

static bool is_damage(int code)
{
    return code == -E_DAMAGED || code == -ENOENT || code == -EIO;
}

/* Asks each of the `*pending` fragments' nth server at once, and leaves those that are incomplete.
 * `*answered` gains those whose server said something, and `*unanswered` the others. */
static int ask_servers(struct grid *grid, size_t nth, uint32_t *pending, uint32_t *answered,
                       uint32_t *unanswered)
{
    struct stripe_reader *reader = grid->reader;
    struct chunk_read reads[FRAGMENTS_MAX];
    struct chunk_outcome outcomes[FRAGMENTS_MAX];
    uint32_t bits[FRAGMENTS_MAX];
    size_t count = 0;
    for (unsigned i = 0; i < grid->fragments; i++) {
        if (!(*pending >> i & 1) || nth >= reader->fragments[i].address_count)
            continue;
        bits[count] = 1U << i;
        reads[count++] = (struct chunk_read){.address = reader->fragments[i].addresses[nth],
                                             .chunk = reader->fragments[i].chunk,
                                             .first_slice = grid->first,
                                             .count = grid->width,
                                             .places = grid->places + i * grid->width,
                                             .have = grid->skip + i * grid->width};
    }
    *pending = 0;
    int code = count > 0 ? reader->transfer(reader->context, reads, outcomes, count) : 0;
    for (size_t i = 0; i < count && code == 0; i++) {
        int its = outcomes[i].code;
        *(its == 0 || is_damage(its) ? answered : unanswered) |= bits[i];
        if (its) {
            *pending |= bits[i];
            grid->cause = outcomes[i].error;
            reader->hindered = true;
        }
    }
    return code;
}

/* `*unsure` is set if a server that might have had a slice did not answer. */
static int fetch_round(struct grid *grid, uint32_t asking, bool *unsure)
{
    uint32_t answered = 0, unanswered = 0;
    int code = 0;
    for (unsigned i = 0; i < grid->fragments; i++)
        if (asking >> i & 1)
            prepare_fragment(grid, i);
    uint32_t pending = asking;
    for (size_t nth = 0; pending && code == 0; nth++)
        code = ask_servers(grid, nth, &pending, &answered, &unanswered);
    *unsure |= unanswered != 0;
    grid->silent |= unanswered & ~answered;
    for (unsigned i = 0; i < grid->fragments; i++) {
        grid->reader->fragments[i].doubtful |= grid->silent >> i & 1;
        for (uint32_t j = 0; (asking >> i & 1) && j < grid->width; j++)
            if (grid->skip[i * grid->width + j])
                grid->columns[j].have |= grid->columns[j].asking & 1U << i;
    }
    return code;
}

/* Returns the first column that cannot be completed, or the width. */
static uint32_t compute(struct grid *grid)
{
    struct reed_solomon plan;
    plan.targets = plan.sources = 0;
    for (uint32_t i = 0; i < grid->width; i++) {
        const struct column *column = &grid->columns[i];
        uint32_t targets = column->wanted & ~column->have;
        if (!targets)
            continue;
        if (count_of(column->have) < grid->data)
            return i;
        uint32_t sources = first_few(column->have, grid->data);
        if (sources != plan.sources || targets != plan.targets)
            reed_solomon_prepare(&plan, grid->reader->shape.coding, sources, targets);
        uint8_t *blocks[FRAGMENTS_MAX];
        for (unsigned j = 0; j < grid->fragments; j++)
            blocks[j] = grid->places[j * grid->width + i];
        reed_solomon_run(&plan, blocks, SLICE_PAYLOAD);
        grid->reader->computed += count_of(targets);
    }
    return grid->width;
}

/* Clears the grid. */
static int complete(struct grid *grid, struct error *error)
{
    bool unsure = false;
    for (unsigned i = 0; i < grid->fragments; i++)
        unsure |= (grid->silent >> i & 1) && !grid->reader->fragments[i].lost;
    int code = 0;
    for (uint32_t asking; code == 0 && (asking = plan_round(grid));)
        code = fetch_round(grid, asking, &unsure);
    uint32_t column = code == 0 ? compute(grid) : 0;
    if (code)
        error_set(error, code, "the read was given up");
    else if (column < grid->width)
        code = error_set(error, unsure ? -E_UNREACHABLE : -E_DAMAGED,
                         "fewer than %u of its %u fragments have slice %u intact: %s", grid->data,
                         grid->fragments, grid->first + column, grid->cause.message);
    grid_clear(grid);
    return code;
}

static int check_range(uint64_t first, uint64_t count, uint32_t slices, struct error *error)
{
    if (first > slices || count > slices - first)
        return error_set(error, -E_DAMAGED, "the read passes the end, at slice %u", slices);
    return 0;
}

/* Copies what the slice at `start` has of the wanted bytes. */
static void take_part(uint8_t *bytes, uint64_t offset, uint64_t end, const uint8_t *slice,
                      uint64_t start)
{
    uint64_t from = MAX(start, offset), to = MIN(start + SLICE_PAYLOAD, end);
    memcpy(bytes + (from - offset), slice + (from - start), to - from);
}

int stripe_read(struct stripe_reader *reader, uint64_t offset, uint64_t length, uint8_t *bytes,
                struct error *error)
{
    if (length == 0)
        return 0;
    struct stripe_shape shape = reader->shape;
    uint64_t end = offset + length;
    uint32_t first = geometry_slice_at(stripe_geometry(), offset);
    uint32_t last = geometry_slice_at(stripe_geometry(), end - 1);
    int code = check_range(first, last - first + 1, shape.slices, error);
    if (code)
        return code;
    uint32_t last_row = stripe_place_of(shape, last).position / STRIPE_UNIT;
    struct grid grid;
    grid_init(&grid, reader, stripe_place_of(shape, first).position / STRIPE_UNIT * STRIPE_UNIT,
              MIN((last_row + 1) * STRIPE_UNIT, stripe_fragment_slices(shape)));
    /* The two slices at the ends may not fit; all others go straight to their places. */
    uint8_t head[SLICE_PAYLOAD], tail[SLICE_PAYLOAD];
    want(&grid, stripe_place_of(shape, first), head);
    for (uint32_t i = first + 1; i <= last; i++)
        want(&grid, stripe_place_of(shape, i),
             i == last ? tail : bytes + (geometry_bytes(stripe_geometry(), i) - offset));
    code = complete(&grid, error);
    if (code == 0)
        take_part(bytes, offset, end, head, geometry_bytes(stripe_geometry(), first));
    if (code == 0 && last > first)
        take_part(bytes, offset, end, tail, geometry_bytes(stripe_geometry(), last));
    return code;
}

int stripe_read_fragment(struct stripe_reader *reader, struct stripe_place first, uint32_t count,
                         uint8_t *payload, struct error *error)
{
    int code = check_range(first.position, count, stripe_fragment_slices(reader->shape), error);
    if (code || count == 0)
        return code;
    struct grid grid;
    grid_init(&grid, reader, first.position, first.position + count);
    for (uint32_t i = 0; i < count; i++)
        want(&grid, (struct stripe_place){first.fragment, first.position + i},
             payload + (size_t)i * SLICE_PAYLOAD);
    return complete(&grid, error);
}
