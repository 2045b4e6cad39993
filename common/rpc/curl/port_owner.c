/* Asks the kernel as ss(8) does, but for one socket. /proc/net/tcp may skip lines while other
 * connections come and go. */
#include "common/rpc/curl/port_owner.h"

#include <arpa/inet.h>
#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <string.h>
#include <unistd.h>

enum {
    LOOPBACK_INDEX = 1 /* in every network namespace; it also finds a socket that is bound to it */
};

/* One that no process holds, such as a connection that awaits accept, is said to be root's. */
static bool ask(int fd, const struct inet_diag_req_v2 *wanted, uid_t *uid)
{
    struct {
        struct nlmsghdr header;
        struct inet_diag_req_v2 body;
    } request = {{.nlmsg_len = sizeof request,
                  .nlmsg_type = SOCK_DIAG_BY_FAMILY,
                  .nlmsg_flags = NLM_F_REQUEST},
                 *wanted};
    struct {
        struct nlmsghdr header;
        struct inet_diag_msg body;
    } reply = {0};
    if (send(fd, &request, sizeof request, 0) < 0 ||
        recv(fd, &reply, sizeof reply, MSG_DONTWAIT) != (ssize_t)sizeof reply ||
        reply.header.nlmsg_type != SOCK_DIAG_BY_FAMILY || reply.body.idiag_inode == 0)
        return false;
    *uid = reply.body.idiag_uid;
    return true;
}

bool port_owner_find(struct port_end ours, struct port_end theirs, uid_t *uid)
{
    struct inet_diag_req_v2 connected = {
        .sdiag_family = strchr(theirs.host, ':') ? AF_INET6 : AF_INET,
        .sdiag_protocol = IPPROTO_TCP,
        .id = {.idiag_sport = htons((uint16_t)theirs.port),
               .idiag_dport = htons((uint16_t)ours.port),
               .idiag_if = LOOPBACK_INDEX,
               .idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE}}};
    if (inet_pton(connected.sdiag_family, theirs.host, connected.id.idiag_src) != 1 ||
        inet_pton(connected.sdiag_family, ours.host, connected.id.idiag_dst) != 1)
        return false;
    struct inet_diag_req_v2 listening = connected;
    listening.id.idiag_dport = 0;

    int fd = socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC, NETLINK_SOCK_DIAG);
    if (fd < 0)
        return false;
    /* The listener may accept the connection, and close, between the first two questions. */
    bool found = ask(fd, &connected, uid) || ask(fd, &listening, uid) || ask(fd, &connected, uid);
    close(fd);
    return found;
}
