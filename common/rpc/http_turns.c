#include "common/rpc/http_turns.h"

#include <pthread.h>

/* Of a caller that has requests running or waiting. */
struct http_share {
    uint64_t caller;
    unsigned running;
    GQueue waiting;
    GList link; /* its `data` is NULL unless it is in the rota */
};

struct http_turns {
    unsigned most, most_of_one;

    pthread_mutex_t lock; /* guards the rest, and the turns */
    unsigned running;
    GHashTable *shares; /* a set, by their callers */
    GQueue rota;        /* the shares that have a request waiting, and may run another */
};

struct http_turns *http_turns_new(unsigned most, unsigned most_of_one)
{
    struct http_turns *turns = g_new(struct http_turns, 1);
    *turns = (struct http_turns){
        .most = most,
        .most_of_one = most_of_one,
        .shares = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL)};
    pthread_mutex_init(&turns->lock, NULL);
    return turns;
}

void http_turns_free(struct http_turns *turns)
{
    if (!turns)
        return;
    g_hash_table_destroy(turns->shares);
    pthread_mutex_destroy(&turns->lock);
    g_free(turns);
}

static void review(struct http_turns *turns, struct http_share *share)
{
    bool eligible = share->waiting.head && share->running < turns->most_of_one;
    if (eligible && !share->link.data)
        g_queue_push_tail_link(&turns->rota, &share->link);
    else if (!eligible && share->link.data)
        g_queue_unlink(&turns->rota, &share->link);
    share->link.data = eligible ? share : NULL;
    if (!share->waiting.head && share->running == 0)
        g_hash_table_remove(turns->shares, share);
}

static void grant_turns(struct http_turns *turns)
{
    while (turns->running < turns->most && turns->rota.head) {
        struct http_share *share = g_queue_pop_head_link(&turns->rota)->data;
        share->link.data = NULL;
        struct http_turn *turn = g_queue_pop_head_link(&share->waiting)->data;
        turn->granted = true;
        share->running++;
        turns->running++;
        review(turns, share);
        waker_wake(turn->waker);
    }
}

static void line_up(struct http_turns *turns, struct http_turn *turn, uint64_t caller)
{
    struct http_share *share = g_hash_table_lookup(turns->shares, &caller);
    if (!share) {
        share = g_new0(struct http_share, 1);
        share->caller = caller;
        g_hash_table_add(turns->shares, share);
    }
    turn->share = share;
    turn->link.data = turn;
    g_queue_push_tail_link(&share->waiting, &turn->link);
    review(turns, share);
    grant_turns(turns);
}

bool http_turns_take(struct http_turns *turns, struct http_turn *turn, uint64_t caller,
                     struct waker *waker)
{
    pthread_mutex_lock(&turns->lock);
    if (!turn->share)
        line_up(turns, turn, caller);
    turn->waker = waker;
    bool granted = turn->granted;
    pthread_mutex_unlock(&turns->lock);
    return granted;
}

void http_turns_leave(struct http_turns *turns, struct http_turn *turn)
{
    struct http_share *share = turn->share; /* only the request's own thread sets it */
    if (!share)
        return;
    pthread_mutex_lock(&turns->lock);
    if (turn->granted) {
        share->running--;
        turns->running--;
    } else {
        g_queue_unlink(&share->waiting, &turn->link);
    }
    *turn = (struct http_turn){0};
    review(turns, share);
    grant_turns(turns);
    pthread_mutex_unlock(&turns->lock);
}
