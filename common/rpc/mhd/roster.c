#include "common/rpc/mhd/roster.h"

#include <inttypes.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/socket.h>

#include "common/base/log.h"
#include "common/env/clock.h"

enum {
    SWEEPS_A_TIMEOUT = 10,
    LOITERING_MS = 1000,
    DESCRIPTORS_A_SEAT = 2, /* see connection.c */
    COMPLAINT_GAP_MS = 10000
};

enum standing {
    STRANGER,
    MEMBER,
    CUT,
    STANDINGS
};

struct peer {
    char host[INET6_ADDRSTRLEN + 2];
    unsigned seats[STANDINGS];
};

struct seat {
    int fd;
    struct peer *peer;
    _Atomic enum seat_phase phase;
    _Atomic uint64_t since_ms;
    _Atomic enum standing standing; /* changed with the roster's lock, which guards the rest */
    GList link;
    uint64_t moved; /* bytes in both directions, when progress was last counted */
};

struct roster {
    struct http_limits limits;
    uint64_t strangers_max;
    _Atomic uint64_t pressed_until_ms;

    pthread_mutex_t lock;     /* guards the rest; a seat's socket is open while it is held */
    GQueue queues[STANDINGS]; /* the oldest first */
    GHashTable *peers;        /* host -> struct peer */
    uint64_t swept_ms;
    uint64_t quiet_until_ms;
    unsigned untold; /* complaints that were not logged */
};

struct roster *roster_new(const struct http_limits *limits)
{
    struct roster *roster = g_new0(struct roster, 1);
    struct rlimit files;
    INVARIANT(getrlimit(RLIMIT_NOFILE, &files) == 0);
    roster->limits = *limits;
    roster->limits.connections = MIN(limits->connections, files.rlim_cur / 2 / DESCRIPTORS_A_SEAT);
    roster->strangers_max = MIN(HTTP_STRANGERS_MAX, files.rlim_cur / 4 / DESCRIPTORS_A_SEAT);
    pthread_mutex_init(&roster->lock, NULL);
    roster->peers = g_hash_table_new_full(g_str_hash, g_str_equal, NULL, g_free);
    return roster;
}

void roster_free(struct roster *roster)
{
    if (!roster)
        return;
    g_hash_table_destroy(roster->peers);
    pthread_mutex_destroy(&roster->lock);
    g_free(roster);
}

/* A flood of connections must not become a flood of lines. */
static void complain(struct roster *roster, const struct seat *seat, const char *what)
{
    uint64_t now_ms = clock_ms();
    if (now_ms < roster->quiet_until_ms) {
        roster->untold++;
        return;
    }
    log_warning("a connection from %s %s (and %u others were refused or closed since the last such "
                "line)",
                seat->peer->host, what, roster->untold);
    roster->quiet_until_ms = now_ms + COMPLAINT_GAP_MS;
    roster->untold = 0;
}

static void enlist(struct roster *roster, struct seat *seat, enum standing standing)
{
    seat->standing = standing;
    seat->peer->seats[standing]++;
    g_queue_push_tail_link(&roster->queues[standing], &seat->link);
}

static void delist(struct roster *roster, struct seat *seat)
{
    seat->peer->seats[seat->standing]--;
    g_queue_unlink(&roster->queues[seat->standing], &seat->link);
}

static void cut(struct roster *roster, struct seat *seat)
{
    shutdown(seat->fd, SHUT_RDWR);
    delist(roster, seat);
    enlist(roster, seat, CUT);
}

static void forget(struct roster *roster, struct seat *seat)
{
    struct peer *peer = seat->peer;
    delist(roster, seat);
    g_free(seat);
    if (peer->seats[STRANGER] + peer->seats[MEMBER] + peer->seats[CUT] == 0)
        g_hash_table_remove(roster->peers, peer->host);
}

/* The oldest of the peer that has most, so that a flood from one machine displaces only itself. */
static bool displace_stranger(struct roster *roster)
{
    struct seat *chosen = NULL;
    for (GList *link = roster->queues[STRANGER].head; link; link = link->next) {
        struct seat *seat = link->data;
        if (!chosen || seat->peer->seats[STRANGER] > chosen->peer->seats[STRANGER])
            chosen = seat;
    }
    if (!chosen)
        return false;
    complain(roster, chosen, "was closed to make room: too many have shown no token");
    cut(roster, chosen);
    return true;
}

static struct seat *seat_new(struct roster *roster, int fd, const char *host)
{
    struct peer *peer = g_hash_table_lookup(roster->peers, host);
    if (!peer) {
        peer = g_new0(struct peer, 1);
        g_strlcpy(peer->host, host, sizeof peer->host);
        g_hash_table_insert(roster->peers, peer->host, peer);
    }
    struct seat *seat = g_new0(struct seat, 1);
    seat->fd = fd;
    seat->peer = peer;
    seat->link.data = seat;
    seat_begin(seat, SEAT_WAITING);
    enlist(roster, seat, STRANGER);
    return seat;
}

struct seat *roster_enter(struct roster *roster, int fd, const char *host)
{
    pthread_mutex_lock(&roster->lock);
    bool room =
        roster->queues[STRANGER].length < roster->strangers_max || displace_stranger(roster);
    struct seat *seat = room ? seat_new(roster, fd, host) : NULL;
    pthread_mutex_unlock(&roster->lock);
    return seat;
}

void roster_move(struct roster *roster, struct seat *seat, int fd)
{
    pthread_mutex_lock(&roster->lock);
    seat->fd = fd;
    pthread_mutex_unlock(&roster->lock);
}

void roster_leave(struct roster *roster, struct seat *seat)
{
    pthread_mutex_lock(&roster->lock);
    forget(roster, seat);
    pthread_mutex_unlock(&roster->lock);
}

/* Of `peer`, or of anyone if that is NULL. Its owner simply connects again. */
static bool displace_idle_member(struct roster *roster, const struct peer *peer)
{
    struct seat *chosen = NULL;
    for (GList *link = roster->queues[MEMBER].head; link; link = link->next) {
        struct seat *seat = link->data;
        if (seat->phase == SEAT_WAITING && (!peer || seat->peer == peer) &&
            (!chosen || seat->since_ms < chosen->since_ms))
            chosen = seat;
    }
    if (chosen)
        cut(roster, chosen);
    return chosen != NULL;
}

static int make_room(struct roster *roster, const struct peer *peer, struct error *error)
{
    const struct http_limits *limits = &roster->limits;
    if (peer->seats[MEMBER] >= limits->peer_connections && !displace_idle_member(roster, peer))
        return error_set(error, -E_BUSY,
                         "%s has too many busy connections: max_peer_connections is %" PRIu64,
                         peer->host, limits->peer_connections);
    if (roster->queues[MEMBER].length >= limits->connections && !displace_idle_member(roster, NULL))
        return error_set(error, -E_BUSY,
                         "the server has too many busy connections: max_connections is %" PRIu64,
                         limits->connections);
    return 0;
}

int roster_promote(struct roster *roster, struct seat *seat, struct error *error)
{
    pthread_mutex_lock(&roster->lock);
    int code = seat->standing == STRANGER ? make_room(roster, seat->peer, error) : 0;
    if (code) {
        complain(roster, seat, "was refused: see max_connections and max_peer_connections");
    } else if (seat->standing == STRANGER) {
        delist(roster, seat);
        enlist(roster, seat, MEMBER);
    }
    pthread_mutex_unlock(&roster->lock);
    return code;
}

/* The kernel's count covers sendfile and TLS alike. */
static bool has_moved(struct seat *seat)
{
    struct tcp_info info = {0};
    getsockopt(seat->fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    uint64_t moved = info.tcpi_bytes_acked + info.tcpi_bytes_received;
    if (moved < seat->moved + HTTP_PROGRESS_BYTES)
        return false;
    seat->moved = moved;
    return true;
}

static void inspect(struct roster *roster, struct seat *seat, uint64_t now_ms, bool overslept)
{
    enum seat_phase phase = seat->phase;
    if (overslept || phase == SEAT_WORKING || (phase == SEAT_FLOWING && has_moved(seat))) {
        seat->since_ms = now_ms;
        return;
    }
    uint64_t allowed_ms = roster->limits.idle_timeout_ms;
    if (seat->standing == STRANGER || (phase == SEAT_FLOWING && now_ms < roster->pressed_until_ms))
        allowed_ms = MIN(allowed_ms, roster->limits.header_timeout_ms);
    if (now_ms < seat->since_ms + allowed_ms)
        return;
    if (phase == SEAT_FLOWING)
        complain(roster, seat, "was closed: its request or reply hardly moved");
    cut(roster, seat);
}

int roster_sweep(struct roster *roster)
{
    uint64_t shortest_ms = MIN(roster->limits.header_timeout_ms, roster->limits.idle_timeout_ms);
    uint64_t gap_ms = shortest_ms / SWEEPS_A_TIMEOUT, now_ms = clock_ms();
    pthread_mutex_lock(&roster->lock);
    if (now_ms >= roster->swept_ms + gap_ms) {
        /* Time that the whole process has spent stopped is not the callers' fault. */
        bool overslept = now_ms > roster->swept_ms + shortest_ms / 2;
        for (enum standing standing = STRANGER; standing < CUT; standing++) {
            for (GList *link = roster->queues[standing].head, *next; link; link = next) {
                next = link->next;
                inspect(roster, link->data, now_ms, overslept);
            }
        }
        roster->swept_ms = now_ms;
    }
    int wait_ms = g_hash_table_size(roster->peers) ? (int)(roster->swept_ms + gap_ms - now_ms) : -1;
    pthread_mutex_unlock(&roster->lock);
    return wait_ms;
}

void roster_note_pressure(struct roster *roster)
{
    roster->pressed_until_ms = clock_ms() + roster->limits.header_timeout_ms;
}

void roster_shed(struct roster *roster)
{
    pthread_mutex_lock(&roster->lock);
    uint64_t now_ms = clock_ms();
    bool freed = roster->queues[CUT].head || displace_idle_member(roster, NULL);
    for (GList *link = roster->queues[STRANGER].head; link && !freed; link = link->next) {
        struct seat *seat = link->data;
        freed = seat->phase == SEAT_WAITING && now_ms >= seat->since_ms + LOITERING_MS;
        if (freed) {
            complain(roster, seat, "was closed: the server has no descriptor left");
            cut(roster, seat);
        }
    }
    pthread_mutex_unlock(&roster->lock);
}

void seat_begin(struct seat *seat, enum seat_phase phase)
{
    seat->since_ms = clock_ms();
    seat->phase = phase;
}

void seat_resume(struct seat *seat, enum seat_phase phase)
{
    seat->phase = phase;
}

bool seat_is_member(const struct seat *seat)
{
    return seat->standing == MEMBER;
}

bool seat_is_cut(const struct seat *seat)
{
    return seat->standing == CUT;
}
