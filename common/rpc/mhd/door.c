#include "common/rpc/mhd/door.h"

#include <poll.h>
#include <pthread.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "common/rpc/http_status.h"
#include "common/rpc/mhd/listener.h"

enum {
    TLS_HANDSHAKE_RECORD = 0x16,
    EVENTS_MAX = 64,
    ACCEPTS_MAX = 16, /* at a time, so that those who are in get their turn */
    SHORTAGE_PAUSE_MS = 10,
};

/* A connection that has not been passed on. */
struct arrival {
    int fd;
    struct seat *seat;
    struct sockaddr_storage peer;
    socklen_t peer_length;
    bool refused; /* what it sends is dropped: closing now would make it lose the reply */
};

/* Used by its thread alone, while that runs. */
struct door {
    struct door_plan plan;
    int epoll, stop;
    GHashTable *arrivals; /* a set */
    pthread_t thread;
};

static bool watch(struct door *door, int fd, void *tag)
{
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = tag};
    return epoll_ctl(door->epoll, EPOLL_CTL_ADD, fd, &event) == 0;
}

static gboolean hang_up(void *key, void *value, void *door)
{
    (void)value;
    struct arrival *arrival = key;
    roster_leave(((struct door *)door)->plan.roster, arrival->seat);
    close(arrival->fd);
    return true;
}

static void drop(struct door *door, struct arrival *arrival)
{
    hang_up(arrival, NULL, door);
    g_hash_table_remove(door->arrivals, arrival);
}

static void refuse(struct door *door, struct arrival *arrival)
{
    const char *cause = door->plan.tls ? "this server speaks only TLS: use https"
                                       : "this server speaks no TLS: use http";
    g_autofree char *body = g_strdup_printf("{\"error\":\"EPROTO\",\"message\":\"%s\"}\n", cause);
    g_autofree char *reply = g_strdup_printf(
        "HTTP/1.1 %d Wrong Protocol\r\nConnection: close\r\nContent-Type: application/json\r\n"
        "Content-Length: %zu\r\n\r\n%s",
        door->plan.tls ? HTTP_STATUS_TLS_REQUIRED : 400, strlen(body), body);
    send(arrival->fd, reply, strlen(reply), MSG_NOSIGNAL);
    arrival->refused = true;
}

/* What could not be done stays pending, and nothing tells when there is room again. */
static void await_descriptors(struct door *door)
{
    roster_shed(door->plan.roster);
    poll(&(struct pollfd){.fd = door->stop, .events = POLLIN}, 1, SHORTAGE_PAUSE_MS);
}

static void pass_on(struct door *door, struct arrival *arrival)
{
    const struct door_plan *plan = &door->plan;
    epoll_ctl(door->epoll, EPOLL_CTL_DEL, arrival->fd, NULL);
    if (plan->serve(plan->context, arrival->fd, arrival->seat, (struct sockaddr *)&arrival->peer,
                    arrival->peer_length)) {
        g_hash_table_remove(door->arrivals, arrival);
    } else if (!seat_is_cut(arrival->seat) && watch(door, arrival->fd, arrival)) {
        seat_begin(arrival->seat, SEAT_WAITING); /* the delay is not its fault */
        await_descriptors(door);
    } else {
        drop(door, arrival);
    }
}

static void listen_to(struct door *door, struct arrival *arrival)
{
    uint8_t data[64 << 10];
    ssize_t got = arrival->refused ? recv(arrival->fd, data, sizeof data, 0)
                                   : recv(arrival->fd, data, 1, MSG_PEEK);
    if (got == 0 || (got < 0 && errno != EAGAIN && errno != EINTR))
        drop(door, arrival);
    else if (got < 0 || arrival->refused)
        return;
    else if ((data[0] == TLS_HANDSHAKE_RECORD) == door->plan.tls)
        pass_on(door, arrival);
    else
        refuse(door, arrival);
}

/* False if nobody else can be let in now. */
static bool accept_one(struct door *door)
{
    struct arrival new = {.peer_length = sizeof new.peer};
    new.fd = accept4(door->plan.listener, (struct sockaddr *)&new.peer, &new.peer_length,
                     SOCK_CLOEXEC | SOCK_NONBLOCK);
    if (new.fd < 0) {
        if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM)
            await_descriptors(door);
        return false;
    }
    char host[ADDRESS_MAX];
    listener_peer_host((struct sockaddr *)&new.peer, host);
    new.seat = roster_enter(door->plan.roster, new.fd, host);
    if (!new.seat) {
        close(new.fd);
        return false;
    }
    struct arrival *arrival = g_memdup2(&new, sizeof new);
    g_hash_table_add(door->arrivals, arrival);
    if (!watch(door, arrival->fd, arrival))
        drop(door, arrival);
    return true;
}

static void *run(void *context)
{
    struct door *door = context;
    for (;;) {
        struct epoll_event events[EVENTS_MAX];
        int count = epoll_wait(door->epoll, events, EVENTS_MAX, roster_sweep(door->plan.roster));
        for (int i = 0; i < count; i++) {
            void *tag = events[i].data.ptr;
            if (tag == &door->stop)
                return NULL;
            if (tag != &door->plan.listener)
                listen_to(door, tag);
            else
                for (int left = ACCEPTS_MAX; left > 0 && accept_one(door); left--)
                    continue;
        }
    }
}

static void door_free(struct door *door)
{
    g_hash_table_foreach_remove(door->arrivals, hang_up, door);
    g_hash_table_destroy(door->arrivals);
    if (door->epoll >= 0)
        close(door->epoll);
    if (door->stop >= 0)
        close(door->stop);
    g_free(door);
}

int door_open(const struct door_plan *plan, struct door **opened, struct error *error)
{
    struct door *door = g_new0(struct door, 1);
    door->plan = *plan;
    door->arrivals = g_hash_table_new_full(NULL, NULL, g_free, NULL);
    door->epoll = epoll_create1(EPOLL_CLOEXEC);
    door->stop = eventfd(0, EFD_CLOEXEC);
    if (door->epoll < 0 || door->stop < 0 || !watch(door, door->stop, &door->stop) ||
        !watch(door, plan->listener, &door->plan.listener)) {
        int code = error_from_errno(error, "cannot wait for connections");
        door_free(door);
        return code;
    }
    int failure = pthread_create(&door->thread, NULL, run, door);
    if (failure) {
        door_free(door);
        return error_set(error, -failure, "cannot start serving: %s", g_strerror(failure));
    }
    *opened = door;
    return 0;
}

void door_close(struct door *door)
{
    if (!door)
        return;
    INVARIANT(eventfd_write(door->stop, 1) == 0);
    pthread_join(door->thread, NULL);
    door_free(door);
}
