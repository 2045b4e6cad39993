#include "master/dashboard/dashboard.h"

#include <string.h>

#define FILES_PREFIX "/dashboard/"

/* The page holds a token and shows names that anyone may have chosen. So it runs only its own
 * scripts, talks only to its own master, and cannot turn any string into markup. */
static const char policy[] =
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'; trusted-types 'none'";

// clang-format off
static const char *const headers[] = {
    "Content-Security-Policy", policy,
    "X-Content-Type-Options", "nosniff",
    "Referrer-Policy", "no-referrer",
    "Cache-Control", "no-cache", /* an upgrade must not leave a browser with files of two releases */
    NULL};
// clang-format on

static const char *type_of(const char *name)
{
    static const char *const types[][2] = {{".html", "text/html; charset=utf-8"},
                                           {".css", "text/css; charset=utf-8"},
                                           {".js", "text/javascript; charset=utf-8"},
                                           {".svg", "image/svg+xml"}};
    for (size_t i = 0; i < G_N_ELEMENTS(types); i++)
        if (g_str_has_suffix(name, types[i][0]))
            return types[i][1];
    return "application/octet-stream";
}

static int serve(const char *name, struct http_body *body, struct error *error)
{
    for (const struct dashboard_file *file = dashboard_files(); file->name; file++) {
        if (strcmp(file->name, name) != 0)
            continue;
        body->content_type = type_of(name);
        body->headers = headers;
        body->data = file->data;
        body->length = file->length;
        return 0;
    }
    return error_set(error, -ENOENT, "the dashboard has no such file; its page is at /");
}

static int serve_page(struct http_exchange *exchange, struct http_body *body)
{
    return serve("index.html", body, exchange->error);
}

static int serve_file(struct http_exchange *exchange, struct http_body *body)
{
    return serve(exchange->path + strlen(FILES_PREFIX), body, exchange->error);
}

void dashboard_add_routes(struct http_server *server)
{
    static const struct http_raw_route page = {"GET", "/", .finish = serve_page,
                                               .access = ACCESS_OPEN};
    static const struct http_raw_route files = {"GET", FILES_PREFIX "*", .finish = serve_file,
                                                .access = ACCESS_OPEN};
    http_server_add_raw(server, &page, NULL);
    http_server_add_raw(server, &files, NULL);
}
