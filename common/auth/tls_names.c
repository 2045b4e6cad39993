#include "common/auth/tls_names.h"

#include <arpa/inet.h>
#include <ifaddrs.h>
#include <string.h>
#include <unistd.h>

#include "common/auth/certificates.h"
#include "common/base/address.h"

static void add(GPtrArray *names, const char *name)
{
    if (names->len < CERTIFICATE_NAMES_MAX - 1 &&
        !g_ptr_array_find_with_equal_func(names, name, g_str_equal, NULL))
        g_ptr_array_add(names, g_strdup(name));
}

static void add_host_name(GPtrArray *names)
{
    char name[256] = "";
    struct address parsed;
    if (gethostname(name, sizeof name - 1) != 0 || address_parse(name, 0, &parsed, NULL) < 0)
        return;
    add(names, parsed.host);
    parsed.host[strcspn(parsed.host, ".")] = '\0';
    if (*parsed.host)
        add(names, parsed.host);
}

static void add_interface(GPtrArray *names, const struct sockaddr *address)
{
    char text[INET6_ADDRSTRLEN];
    const struct sockaddr_in6 *six = (const struct sockaddr_in6 *)address;
    if (address->sa_family == AF_INET)
        add(names, inet_ntop(AF_INET, &((const struct sockaddr_in *)address)->sin_addr, text,
                             sizeof text));
    else if (address->sa_family == AF_INET6 && !IN6_IS_ADDR_LINKLOCAL(&six->sin6_addr))
        add(names, inet_ntop(AF_INET6, &six->sin6_addr, text, sizeof text));
}

char **tls_names_gather(const char *const *chosen)
{
    GPtrArray *names = g_ptr_array_new();
    for (; *chosen; chosen++)
        add(names, *chosen);
    add_host_name(names);
    add(names, "localhost");
    struct ifaddrs *interfaces = NULL;
    if (getifaddrs(&interfaces) == 0) {
        for (const struct ifaddrs *each = interfaces; each; each = each->ifa_next)
            if (each->ifa_addr)
                add_interface(names, each->ifa_addr);
        freeifaddrs(interfaces);
    }
    g_ptr_array_add(names, NULL);
    return (char **)g_ptr_array_free(names, false);
}
