/* The names and addresses by which a server can be called, for its certificate. */
#pragma once

#include <glib.h>

/* `chosen` first, which holds hosts and ends with NULL. Then the machine's name, localhost, and as
 * many of its interfaces' addresses as fit, with room for one more. Free it with g_strfreev. */
char **tls_names_gather(const char *const *chosen);
