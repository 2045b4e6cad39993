/* Carries requests and replies in pieces. vouch.c decides what is passed on. */
#include "fuse/mount/relay.h"

#include <string.h>

#include "common/env/clock.h"
#include "fuse/mount/vouch.h"

/* A caller may stop between two pieces, so the oldest letters make room for new ones. */
enum {
    REQUEST_BYTES_MAX = 4 << 20,
    LETTERS_A_USER = 16,
    LETTERS_IN_ALL = 128,
};

/* A request that is arriving, and then its reply. */
struct letter {
    uint64_t ticket;
    uid_t uid;
    GString *text;
    bool answered, failed;
    size_t sent;
};

struct relay {
    pthread_mutex_t mutex;
    GQueue letters; /* oldest first. One that an ioctl is working on is not in it. */
};

static void letter_free(void *context)
{
    struct letter *letter = context;
    g_string_free(letter->text, true);
    g_free(letter);
}

struct relay *relay_new(void)
{
    struct relay *relay = g_new0(struct relay, 1);
    pthread_mutex_init(&relay->mutex, NULL);
    return relay;
}

void relay_free(struct relay *relay)
{
    g_queue_clear_full(&relay->letters, letter_free);
    pthread_mutex_destroy(&relay->mutex);
    g_free(relay);
}

static struct letter *take(struct relay *relay, uint64_t ticket, uid_t uid)
{
    struct letter *found = NULL;
    if (ticket == 0) {
        found = g_new(struct letter, 1);
        *found = (struct letter){.ticket = random_id(), .uid = uid, .text = g_string_new(NULL)};
        return found;
    }
    pthread_mutex_lock(&relay->mutex);
    for (GList *at = relay->letters.head; at && !found; at = at->next) {
        struct letter *letter = at->data;
        found = letter->ticket == ticket && letter->uid == uid ? letter : NULL;
    }
    g_queue_remove(&relay->letters, found);
    pthread_mutex_unlock(&relay->mutex);
    return found;
}

static void keep(struct relay *relay, struct letter *letter)
{
    pthread_mutex_lock(&relay->mutex);
    unsigned own = 0;
    struct letter *oldest = NULL;
    for (GList *at = relay->letters.head; at; at = at->next)
        if (((struct letter *)at->data)->uid == letter->uid && own++ == 0)
            oldest = at->data;
    if (own < LETTERS_A_USER)
        oldest = relay->letters.length < LETTERS_IN_ALL ? NULL : g_queue_peek_head(&relay->letters);
    if (oldest) {
        g_queue_remove(&relay->letters, oldest);
        letter_free(oldest);
    }
    g_queue_push_tail(&relay->letters, letter);
    pthread_mutex_unlock(&relay->mutex);
}

static void answer(struct call *call, uint64_t ino, struct letter *letter)
{
    g_autoptr(GString) request = g_steal_pointer(&letter->text);
    letter->text = g_string_new(NULL);
    struct error error;
    int code = vouch_call(call, ino, request, letter->text, &error);
    if (code < 0)
        schema_to_json(failure_schema(), &(struct failure){.error = code, .message = error.message},
                       JSON_STYLE_SPARSE, letter->text);
    letter->answered = true;
    letter->failed = code < 0;
}

void relay_handle(struct call *call, uint64_t ino, const struct control_relay *piece)
{
    struct relay *relay = call->daemon->relay;
    struct letter *letter = take(relay, piece->ticket, fuse_req_ctx(call->req)->uid);
    if (!letter) {
        reply_code(call, -ESTALE);
        return;
    }
    if (!letter->answered) {
        if (piece->length > sizeof piece->data ||
            letter->text->len + piece->length > REQUEST_BYTES_MAX) {
            letter_free(letter);
            reply_code(call, -EMSGSIZE);
            return;
        }
        g_string_append_len(letter->text, piece->data, piece->length);
        if (!piece->more)
            answer(call, ino, letter);
    }

    struct control_relay out = {.ticket = letter->ticket, .more = true, .failed = letter->failed};
    if (letter->answered) {
        out.length = (uint32_t)MIN(sizeof out.data, letter->text->len - letter->sent);
        memcpy(out.data, letter->text->str + letter->sent, out.length);
        letter->sent += out.length;
        out.more = letter->sent < letter->text->len;
    }
    if (out.more)
        keep(relay, letter);
    else
        letter_free(letter);
    fuse_reply_ioctl(call->req, 0, &out, offsetof(struct control_relay, data) + out.length);
}
