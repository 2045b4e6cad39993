#include "common/rpc/mhd/listener.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <unistd.h>

static int listen_on(const struct addrinfo *where)
{
    int fd = socket(where->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    if (fd < 0)
        return -errno;
    const int on = 1, off = 0;
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (where->ai_family == AF_INET6)
        setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof off);
    if (bind(fd, where->ai_addr, where->ai_addrlen) == 0 && listen(fd, SOMAXCONN) == 0)
        return fd;
    int code = -errno;
    close(fd);
    return code;
}

int listener_open(const char *text, char bound[ADDRESS_MAX], struct error *error)
{
    struct address address;
    int code = address_parse(text, ADDRESS_PORT_REQUIRED, &address, error);
    if (code)
        return code;
    char port[8];
    snprintf(port, sizeof port, "%u", address.port);
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_NUMERICSERV}, *found;
    code = getaddrinfo(address.host, port, &hints, &found);
    if (code)
        return error_set(error, -EADDRNOTAVAIL, "cannot listen on %s: %s", text,
                         gai_strerror(code));
    int fd = -EADDRNOTAVAIL;
    for (struct addrinfo *each = found; each && fd < 0 && fd != -EADDRINUSE; each = each->ai_next)
        fd = listen_on(each);
    freeaddrinfo(found);
    if (fd < 0) {
        errno = -fd;
        return error_from_errno(error, "cannot listen on %s", text);
    }
    struct sockaddr_in6 own = {0}; /* the port is in the same place for IPv4 */
    INVARIANT(getsockname(fd, (struct sockaddr *)&own, &(socklen_t){sizeof own}) == 0);
    address.port = ntohs(own.sin6_port);
    address_format(&address, bound);
    return fd;
}

bool listener_is_loopback(int fd)
{
    struct sockaddr_storage own = {0};
    INVARIANT(getsockname(fd, (struct sockaddr *)&own, &(socklen_t){sizeof own}) == 0);
    return address_socket_is_loopback((struct sockaddr *)&own);
}

void listener_peer_host(const struct sockaddr *peer, char host[ADDRESS_MAX])
{
    if (peer->sa_family == AF_INET) {
        inet_ntop(AF_INET, &((const struct sockaddr_in *)peer)->sin_addr, host, ADDRESS_MAX);
        return;
    }
    const struct in6_addr *numeric = &((const struct sockaddr_in6 *)peer)->sin6_addr;
    char text[INET6_ADDRSTRLEN];
    if (IN6_IS_ADDR_V4MAPPED(numeric))
        inet_ntop(AF_INET, &numeric->s6_addr[12], host, ADDRESS_MAX);
    else
        snprintf(host, ADDRESS_MAX, "[%s]", inet_ntop(AF_INET6, numeric, text, sizeof text));
}
