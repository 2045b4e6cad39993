#include "common/base/address.h"

#include <arpa/inet.h>
#include <glib.h>
#include <stdio.h>
#include <string.h>

static bool host_is_valid(const char *host, bool bracketed)
{
    struct in6_addr numeric;
    if (bracketed)
        return inet_pton(AF_INET6, host, &numeric) == 1;
    for (const char *c = host; *c; c++)
        if (!g_ascii_isalnum(*c) && !strchr("-._", *c))
            return false;
    return true;
}

int address_parse(const char *text, int default_port, struct address *address, struct error *error)
{
    bool bracketed = text[0] == '[';
    const char *host = text + bracketed;
    size_t length = strcspn(host, bracketed ? "]" : ":");
    if (bracketed && host[length] != ']')
        return error_set(error, -EINVAL, "address \"%s\": the ] is missing", text);
    const char *rest = host + length + bracketed;
    if (!bracketed && *rest && strchr(rest + 1, ':'))
        return error_set(error, -EINVAL,
                         "address \"%s\": expected HOST:PORT, with an IPv6 host in brackets", text);
    if (length == 0)
        return error_set(error, -EINVAL, "address \"%s\": the host is missing", text);
    if (length >= sizeof address->host)
        return error_set(error, -EINVAL, "address \"%.40s...\": the host is too long", text);
    memcpy(address->host, host, length);
    address->host[length] = '\0';
    if (!host_is_valid(address->host, bracketed))
        return error_set(error, -EINVAL, "address \"%s\": not a host name or an IP address", text);

    guint64 port = (guint64)default_port;
    if (!*rest && default_port == ADDRESS_PORT_REQUIRED)
        return error_set(error, -EINVAL, "address \"%s\": the port is missing", text);
    if (*rest &&
        (*rest != ':' || !g_ascii_string_to_unsigned(rest + 1, 10, 0, UINT16_MAX, &port, NULL)))
        return error_set(error, -EINVAL, "address \"%s\": the port must be a number up to 65535",
                         text);
    address->port = (uint16_t)port;
    return 0;
}

void address_format(const struct address *address, char text[ADDRESS_MAX])
{
    if (strchr(address->host, ':'))
        snprintf(text, ADDRESS_MAX, "[%s]:%u", address->host, address->port);
    else
        snprintf(text, ADDRESS_MAX, "%s:%u", address->host, address->port);
}

int address_parse_list(const char *text, int default_port, char ***addresses, struct error *error)
{
    g_auto(GStrv) items = g_strsplit(text, ",", -1);
    if (!items[0])
        return error_set(error, -EINVAL, "no address is given");
    for (char **item = items; *item; item++) {
        struct address address = {0};
        int code = address_parse(g_strstrip(*item), default_port, &address, error);
        if (code)
            return code;
        if (address.port == 0)
            return error_set(error, -EINVAL, "address \"%s\": port 0 cannot be called", *item);
        *item = g_realloc(*item, ADDRESS_MAX);
        address_format(&address, *item);
    }
    *addresses = g_steal_pointer(&items);
    return 0;
}

bool address_socket_is_loopback(const struct sockaddr *address)
{
    if (address->sa_family == AF_INET)
        return ntohl(((const struct sockaddr_in *)address)->sin_addr.s_addr) >> 24 ==
               IN_LOOPBACKNET;
    const struct in6_addr *numeric = &((const struct sockaddr_in6 *)address)->sin6_addr;
    return address->sa_family == AF_INET6 &&
           (IN6_IS_ADDR_LOOPBACK(numeric) ||
            (IN6_IS_ADDR_V4MAPPED(numeric) && numeric->s6_addr[12] == IN_LOOPBACKNET));
}

bool address_is_loopback(const struct address *address)
{
    struct sockaddr_in four = {.sin_family = AF_INET};
    struct sockaddr_in6 six = {.sin6_family = AF_INET6};
    if (inet_pton(AF_INET, address->host, &four.sin_addr) == 1)
        return address_socket_is_loopback((struct sockaddr *)&four);
    if (inet_pton(AF_INET6, address->host, &six.sin6_addr) == 1)
        return address_socket_is_loopback((struct sockaddr *)&six);
    return g_ascii_strcasecmp(address->host, "localhost") == 0;
}

bool address_is_wildcard(const struct address *address)
{
    struct in6_addr numeric;
    if (inet_pton(AF_INET6, address->host, &numeric) == 1)
        return IN6_IS_ADDR_UNSPECIFIED(&numeric);
    return strcmp(address->host, "0.0.0.0") == 0;
}
