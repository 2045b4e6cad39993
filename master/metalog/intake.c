#include "master/metalog/intake.h"

#include "common/env/clock.h"
#include "common/env/service.h"
#include "common/rpc/http_server.h"

enum {
    SILENCE_MS = 15000, /* a chunkserver offers twice a second */
    HOLD_MS = 3000,
    LOOK_MS = 100,
    OFFERS_MAX = 1 << 16,
};

struct delivery {
    struct metalog_offer offer;
    struct arena arena;
};

struct intake {
    uint64_t cluster;
    struct http_server *server;

    pthread_mutex_t mutex; /* guards the rest */
    pthread_cond_t changed;
    GHashTable *offers; /* a set of struct offer, which begins with its key */
    uint64_t first_ms, stranger;
    struct offer wanted;       /* what is being fetched; its server is 0 if nothing is */
    uint64_t from;             /* the sealed bytes of it that have come */
    struct delivery *delivery; /* that waits to be visited, or NULL */
};

static void note_offer(struct intake *intake, const struct metalog_offer *told)
{
    struct offer *offer = g_hash_table_lookup(intake->offers, &told->server);
    if (!offer && g_hash_table_size(intake->offers) >= OFFERS_MAX)
        return;
    if (!offer) {
        offer = g_memdup2(&(struct offer){.server = told->server}, sizeof *offer);
        g_hash_table_add(intake->offers, offer);
    }
    bool same = offer->kept.file == told->kept.file && offer->kept.bytes == told->kept.bytes;
    *offer = (struct offer){told->server,  told->kept, told->position,
                            told->secured, clock_ms(), offer->refused && same};
}

static bool is_wanted(const struct intake *intake, const struct metalog_offer *told)
{
    return told->server == intake->wanted.server && told->kept.file == intake->wanted.kept.file &&
           intake->from < intake->wanted.kept.bytes;
}

static void take_frames(struct intake *intake, const struct metalog_offer *told)
{
    uint64_t until_ms = clock_ms() + HOLD_MS;
    while (intake->delivery && is_wanted(intake, told) &&
           clock_wait_until(&intake->changed, &intake->mutex, until_ms))
        continue;
    if (intake->delivery || !is_wanted(intake, told) ||
        told->frames->end.bytes != intake->from + told->frames->sealed.length)
        return;
    intake->delivery = g_new0(struct delivery, 1);
    schema_copy(metalog_offer_schema(), told, &intake->delivery->arena, &intake->delivery->offer);
    intake->from = told->frames[told->frames_count - 1].end.bytes;
    pthread_cond_broadcast(&intake->changed);
}

static int handle_offer(struct http_exchange *exchange, const void *request, void *reply)
{
    struct intake *intake = exchange->context;
    const struct metalog_offer *told = request;
    if (told->server == 0 || told->cluster == 0)
        return error_set(exchange->error, -EINVAL, "an offer needs cluster and server");
    pthread_mutex_lock(&intake->mutex);
    if (intake->first_ms == 0)
        intake->first_ms = MAX(clock_ms(), 1);
    if (told->cluster == intake->cluster) {
        note_offer(intake, told);
        if (told->frames_count > 0)
            take_frames(intake, told);
        *(struct metalog_wish *)reply =
            (struct metalog_wish){is_wanted(intake, told), intake->from};
    } else {
        intake->stranger = told->cluster;
    }
    pthread_mutex_unlock(&intake->mutex);
    return 0;
}

static int refuse_others(void *context, const struct http_server **routes, void **pass,
                         struct error *error)
{
    (void)context;
    (void)routes;
    (void)pass;
    return error_set(error, -E_BUSY, "the master is rebuilding its store from the chunkservers");
}

int intake_open(const char *listen, uint64_t cluster, struct intake **intake, struct error *error)
{
    struct intake *new = *intake = g_new0(struct intake, 1);
    new->cluster = cluster;
    new->server = http_server_new();
    pthread_mutex_init(&new->mutex, NULL);
    pthread_cond_init(&new->changed, NULL);
    new->offers = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    http_server_add(new->server, route_metalog_offer(), handle_offer, new);
    http_server_set_gate(new->server, &(struct http_gate){.enter = refuse_others});
    int code = http_server_start(new->server, listen, error);
    if (code < 0)
        intake_close(g_steal_pointer(intake));
    return code;
}

void intake_close(struct intake *intake)
{
    if (!intake)
        return;
    http_server_free(intake->server);
    g_hash_table_destroy(intake->offers);
    pthread_cond_destroy(&intake->changed);
    pthread_mutex_destroy(&intake->mutex);
    g_free(intake);
}

const char *intake_address(const struct intake *intake)
{
    return http_server_address(intake->server);
}

static int check_signals(struct error *error)
{
    return service_is_told_to_stop() ? error_set(error, -EINTR, "it was interrupted") : 0;
}

int intake_look(struct intake *intake, struct arena *arena, struct offers *offers,
                struct error *error)
{
    pthread_mutex_lock(&intake->mutex);
    clock_wait_until(&intake->changed, &intake->mutex, clock_ms() + LOOK_MS);
    *offers = (struct offers){.first_ms = intake->first_ms, .stranger = intake->stranger};
    GHashTableIter iter;
    g_hash_table_iter_init(&iter, intake->offers);
    for (void *offer; g_hash_table_iter_next(&iter, &offer, NULL);)
        *ARENA_PUSH(arena, offers->items) = *(struct offer *)offer;
    pthread_mutex_unlock(&intake->mutex);
    for (size_t i = 0; i < offers->items_count; i++) {
        const struct offer *offer = &offers->items[i];
        if (offer->kept.file != 0 && !offer->refused && clock_ms() - offer->heard_ms < SILENCE_MS &&
            (!offers->best || offer->kept.position > offers->best->kept.position))
            offers->best = offer;
    }
    return check_signals(error);
}

void intake_refuse(struct intake *intake, const struct offer *offer)
{
    pthread_mutex_lock(&intake->mutex);
    struct offer *now = g_hash_table_lookup(intake->offers, &offer->server);
    now->refused = now->kept.file == offer->kept.file && now->kept.bytes == offer->kept.bytes;
    pthread_mutex_unlock(&intake->mutex);
}

static void free_delivery(struct delivery *delivery)
{
    if (delivery)
        arena_free(&delivery->arena);
    g_free(delivery);
}

/* `*delivery` is NULL if none has come yet. */
static int await_delivery(struct intake *intake, uint64_t since_ms, struct delivery **delivery,
                          struct error *error)
{
    pthread_mutex_lock(&intake->mutex);
    if (!intake->delivery)
        clock_wait_until(&intake->changed, &intake->mutex, clock_ms() + LOOK_MS);
    *delivery = g_steal_pointer(&intake->delivery);
    pthread_cond_broadcast(&intake->changed);
    const struct offer *now = g_hash_table_lookup(intake->offers, &intake->wanted.server);
    bool shrunk =
        now->kept.file != intake->wanted.kept.file || now->kept.bytes < intake->wanted.kept.bytes;
    pthread_mutex_unlock(&intake->mutex);
    if (!*delivery && shrunk)
        return error_set(error, -EAGAIN, "the chunkserver has found it damaged");
    if (!*delivery && clock_ms() - since_ms > SILENCE_MS)
        return error_set(error, -EAGAIN, "the chunkserver has stopped sending it");
    return check_signals(error);
}

static void set_wanted(struct intake *intake, struct offer offer)
{
    pthread_mutex_lock(&intake->mutex);
    intake->wanted = offer;
    intake->from = 0;
    free_delivery(g_steal_pointer(&intake->delivery));
    pthread_cond_broadcast(&intake->changed);
    pthread_mutex_unlock(&intake->mutex);
}

int intake_fetch(struct intake *intake, const struct offer *offer, intake_visitor visit,
                 void *context, struct error *error)
{
    set_wanted(intake, *offer);
    int code = 0;
    for (uint64_t bytes = 0, moved_ms = clock_ms(); code == 0 && bytes < offer->kept.bytes;) {
        struct delivery *delivery;
        code = await_delivery(intake, moved_ms, &delivery, error);
        for (size_t i = 0; code == 0 && delivery && i < delivery->offer.frames_count; i++) {
            code = visit(context, &delivery->offer.frames[i], error);
            bytes = delivery->offer.frames[i].end.bytes;
            moved_ms = clock_ms();
        }
        free_delivery(delivery);
    }
    set_wanted(intake, (struct offer){0});
    return code;
}
