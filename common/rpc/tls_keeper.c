#include "common/rpc/tls_keeper.h"

#include <string.h>
#include <sys/stat.h>

#include "common/auth/tls_names.h"
#include "common/base/address.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/thread.h"

enum {
    LOOK_MS = 1000,
    FIRST_LOOK_MS = 100, /* while there is no certificate, and callers are turned away */
    LOOKS_A_LIFETIME = 16,
    CLOCK_DOUBT_MS = 10000,
    EXPIRY_WARNING_SECONDS = 7 * 24 * 3600,
    PEM_SIZE_MAX = 128 << 10,
};

#define OFF_WARNING "TLS is off: anyone on the way can read and change tokens and data"

struct tls_keeper {
    const struct tls_settings *settings;
    struct http_server *server;
    struct tls_identity *identity;
    GPtrArray *chosen; /* hosts for the certificate; ends with NULL from the start on */
    struct tls_issuer issuer;
    pthread_t thread;
    bool running;

    pthread_mutex_t lock; /* guards the rest, and is held while the issuer works */
    pthread_cond_t stirred;
    bool stopping;
    struct certified_key served;
    char **names; /* those that were asked for */
    uint64_t issued_ms, lifetime_ms;
    bool warned_of_expiry;
};

int tls_read_file(const char *path, char **text, struct error *error)
{
    struct stat status;
    if (stat(path, &status) < 0)
        return error_from_errno(error, "cannot read %s", path);
    if (!S_ISREG(status.st_mode) || status.st_size > PEM_SIZE_MAX)
        return error_set(error, -EINVAL, "%s is not a file of up to %d KiB", path,
                         PEM_SIZE_MAX >> 10);
    g_autoptr(GError) failure = NULL;
    if (!g_file_get_contents(path, text, NULL, &failure))
        return error_set(error, -EIO, "%s", failure->message);
    return 0;
}

static char *expiry_text(const struct tls_keeper *keeper)
{
    g_autoptr(GDateTime) time =
        g_date_time_new_from_unix_utc(tls_identity_expiry(keeper->identity));
    return time ? g_date_time_format_iso8601(time) : g_strdup("never");
}

/* Takes over `pair` if it is good. */
static int serve(struct tls_keeper *keeper, struct certified_key *pair, struct error *error)
{
    int code = tls_identity_set(keeper->identity, pair, error);
    if (code)
        return code;
    certified_key_clear(&keeper->served);
    keeper->served = *pair;
    *pair = (struct certified_key){0};
    keeper->warned_of_expiry = false;
    return 0;
}

/* Two files cannot be replaced at one stroke, so the old pair stays until they match again. */
static int look_at_files(struct tls_keeper *keeper, struct error *error)
{
    const struct tls_settings *settings = keeper->settings;
    SCOPED_CERTIFIED_KEY(pair);
    int code = tls_read_file(settings->certificate, &pair.certificate, error);
    if (code == 0)
        code = tls_read_file(settings->key, &pair.key, error);
    if (code)
        return code;
    bool is_new = g_strcmp0(pair.certificate, keeper->served.certificate) != 0;
    if (is_new && (code = serve(keeper, &pair, error)))
        return error_wrap(error, code, "%s and %s", settings->certificate, settings->key);
    g_autofree char *expiry = expiry_text(keeper);
    if (is_new)
        log_info("showing the certificate in %s, which expires at %s", settings->certificate,
                 expiry);
    if (!keeper->warned_of_expiry &&
        clock_wall().tv_sec + EXPIRY_WARNING_SECONDS > tls_identity_expiry(keeper->identity)) {
        log_warning("replace the certificate in %s: it is good only until %s",
                    settings->certificate, expiry);
        keeper->warned_of_expiry = true;
    }
    return 0;
}

/* Timed by clock_ms, so the machines' clocks need not agree. The wall clock only adds a reason: the
 * issuer's may have been put right since. */
static bool is_due(const struct tls_keeper *keeper, char **names)
{
    uint64_t age_ms = clock_ms() - keeper->issued_ms;
    return !keeper->names || age_ms >= keeper->lifetime_ms / 2 ||
           (age_ms > CLOCK_DOUBT_MS &&
            clock_wall().tv_sec > tls_identity_expiry(keeper->identity)) ||
           !g_strv_equal((const char *const *)names, (const char *const *)keeper->names) ||
           (keeper->issuer.has_changed && keeper->issuer.has_changed(keeper->issuer.context));
}

static int renew_if_due(struct tls_keeper *keeper, struct error *error)
{
    g_auto(GStrv) names = tls_names_gather((const char *const *)keeper->chosen->pdata);
    if (!http_server_speaks_tls(keeper->server) || !is_due(keeper, names))
        return 0;
    SCOPED_CERTIFIED_KEY(pair);
    g_autofree char *request = NULL;
    uint64_t asked_ms = clock_ms(), lifetime_ms = 0;
    const struct tls_issuer *issuer = &keeper->issuer;
    int code = certificate_make_request(&pair.key, &request, error);
    if (code == 0)
        code = issuer->issue(issuer->context, request, (const char *const *)names,
                             &pair.certificate, &lifetime_ms, error);
    if (!keeper->names && keeper->settings->mode == TLS_AUTO && issuer->is_tls_off &&
        issuer->is_tls_off(issuer->context)) {
        log_warning(OFF_WARNING ", as the credentials say");
        return http_server_drop_tls(keeper->server, error);
    }
    if (code || (code = serve(keeper, &pair, error)))
        return code;
    g_autofree char *list = g_strjoinv(", ", names), *expiry = expiry_text(keeper);
    log_info("showing a new certificate for %s, which expires at %s", list, expiry);
    g_strfreev(keeper->names);
    keeper->names = g_steal_pointer(&names);
    keeper->issued_ms = asked_ms;
    keeper->lifetime_ms = lifetime_ms;
    return 0;
}

static uint64_t rest_ms(const struct tls_keeper *keeper)
{
    if (keeper->settings->certificate)
        return LOOK_MS;
    return CLAMP(keeper->lifetime_ms / LOOKS_A_LIFETIME, FIRST_LOOK_MS, LOOK_MS);
}

static void *run(void *context)
{
    struct tls_keeper *keeper = context;
    bool troubled = false;
    pthread_mutex_lock(&keeper->lock);
    while (!keeper->stopping && http_server_speaks_tls(keeper->server)) {
        uint64_t until_ms = clock_ms() + rest_ms(keeper);
        while (!keeper->stopping && clock_wait_until(&keeper->stirred, &keeper->lock, until_ms))
            continue;
        if (keeper->stopping)
            break;
        struct error error;
        int code = keeper->settings->certificate ? look_at_files(keeper, &error)
                                                 : renew_if_due(keeper, &error);
        if (code && code != -EINTR && !troubled && keeper->served.certificate)
            log_warning("keeping the old certificate for now: %s", error.message);
        else if (code && code != -EINTR && !troubled)
            log_info("turning callers away until there is a certificate: %s", error.message);
        troubled = code != 0;
    }
    pthread_mutex_unlock(&keeper->lock);
    return NULL;
}

static void choose_host(struct tls_keeper *keeper, const char *text)
{
    struct address address;
    if (text && address_parse(text, 0, &address, NULL) == 0 && !address_is_wildcard(&address))
        g_ptr_array_add(keeper->chosen, g_strdup(address.host));
}

static int choose_names(struct tls_keeper *keeper, struct error *error)
{
    const struct option_texts *names = &keeper->settings->names;
    if (names->items_count > CERTIFICATE_NAMES_MAX / 2)
        return error_set(error, -EINVAL, "--tls-name may be given up to %d times",
                         CERTIFICATE_NAMES_MAX / 2);
    for (size_t i = 0; i < names->items_count; i++) {
        const char *name = names->items[i];
        bool bare_ipv6 = strchr(name, ':') && g_hostname_is_ip_address(name);
        g_autofree char *text = g_strdup_printf(bare_ipv6 ? "[%s]" : "%s", name);
        if (address_parse(text, 0, &(struct address){0}, error) < 0)
            return error_wrap(error, -EINVAL, "--tls-name");
        choose_host(keeper, text);
    }
    return 0;
}

int tls_keeper_new(const struct tls_settings *settings, const char *advertised,
                   struct http_server *server, struct tls_keeper **made, struct error *error)
{
    if (!settings->certificate != !settings->key)
        return error_set(error, -EINVAL, "give both --tls-cert and --tls-key, or neither");
    if (settings->certificate && settings->names.items_count)
        return error_set(error, -EINVAL,
                         "--tls-name cannot add a name to the certificate of --tls-cert");
    struct tls_keeper *keeper = g_new0(struct tls_keeper, 1);
    keeper->settings = settings;
    keeper->server = server;
    keeper->identity = tls_identity_new();
    keeper->chosen = g_ptr_array_new_with_free_func(g_free);
    pthread_mutex_init(&keeper->lock, NULL);
    pthread_cond_init(&keeper->stirred, NULL);
    int code = settings->certificate ? look_at_files(keeper, error) : choose_names(keeper, error);
    if (code) {
        tls_keeper_free(keeper);
        return code;
    }
    /* Behind a forwarded port, a server on loopback is called from beyond it. */
    struct address told;
    bool reachable =
        advertised && address_parse(advertised, 0, &told, NULL) == 0 && !address_is_loopback(&told);
    choose_host(keeper, advertised);
    http_server_set_tls(server, settings->mode == TLS_AUTO && reachable ? TLS_ON : settings->mode,
                        keeper->identity);
    *made = keeper;
    return 0;
}

void tls_keeper_start(struct tls_keeper *keeper, const struct tls_issuer *issuer)
{
    if (keeper->settings->mode == TLS_OFF)
        log_warning(OFF_WARNING);
    if (!http_server_speaks_tls(keeper->server))
        return;
    keeper->issuer = *issuer;
    choose_host(keeper, http_server_address(keeper->server));
    g_ptr_array_add(keeper->chosen, NULL);
    thread_start(&keeper->thread, run, keeper);
    keeper->running = true;
}

int tls_keeper_ensure(struct tls_keeper *keeper, struct error *error)
{
    if (!http_server_speaks_tls(keeper->server) || tls_identity_is_set(keeper->identity))
        return 0;
    pthread_mutex_lock(&keeper->lock);
    int code = renew_if_due(keeper, error);
    pthread_mutex_unlock(&keeper->lock);
    return code;
}

void tls_keeper_stop(struct tls_keeper *keeper)
{
    if (!keeper || !keeper->running)
        return;
    pthread_mutex_lock(&keeper->lock);
    keeper->stopping = true;
    pthread_cond_signal(&keeper->stirred);
    pthread_mutex_unlock(&keeper->lock);
    pthread_join(keeper->thread, NULL);
    keeper->running = false;
}

void tls_keeper_free(struct tls_keeper *keeper)
{
    if (!keeper)
        return;
    tls_keeper_stop(keeper);
    certified_key_clear(&keeper->served);
    g_strfreev(keeper->names);
    g_ptr_array_free(keeper->chosen, true);
    tls_identity_free(keeper->identity);
    pthread_cond_destroy(&keeper->stirred);
    pthread_mutex_destroy(&keeper->lock);
    g_free(keeper);
}
