#include "chunkd/base/settings.h"

#include <string.h>

#include "common/base/address.h"
#include "common/base/log.h"
#include "common/wire/places.h"

#define AT(field) offsetof(struct chunkd_settings, field)

static const struct option_spec OPTIONS[] = {
    {"data", OPTION_TEXTS, AT(data), NULL, .value = "DIR", .required = true,
     .help = "a folder for chunks; give one for each disk"},
    {"master", OPTION_TEXT, AT(master), NULL, .value = "HOST:PORT,...", .required = true,
     .help = "the cluster's masters"},
    {"credentials", OPTION_TEXT, AT(credentials), NULL, .value = "FILE",
     .help = "from `gfsfs token --role server`; by default the cluster's in ~/.config/gfsfs or "
             "/etc/gfsfs"},
    {"listen", OPTION_TEXT, AT(listen), "127.0.0.1:7701", .value = "HOST:PORT",
     .help = "where to serve; port 0 picks a free one"},
    {"advertise", OPTION_TEXT, AT(advertise), NULL, .value = "HOST[:PORT]",
     .help = "the address that others call, if it is not that of --listen"},
    {"host", OPTION_TEXT, AT(host), NULL, .value = "NAME",
     .help = "this machine, if not its host name; copies go to distinct hosts"},
    {"rack", OPTION_TEXT, AT(rack), NULL, .value = "NAME",
     .help = "this machine's rack; copies are spread over racks", .live = true},
    {"zone", OPTION_TEXT, AT(zone), NULL, .value = "NAME",
     .help = "this machine's zone; copies are spread over zones", .live = true},
    {"label", OPTION_TEXTS, AT(labels), NULL, .value = "LABEL",
     .help = "a tier that all its disks belong to, such as ssd; may be repeated"},
    {"disk_label", OPTION_TEXTS, AT(disk_labels), NULL, .value = "DIR=LABEL",
     .help = "a tier that one of the data folders belongs to; may be repeated"},
    {"reserve", OPTION_SIZE, AT(reserve), "0",
     .help = "room on each disk that only cleaning, encoding and mending may use; 0 for a "
             "sixteenth of the disk, up to 1GiB"},
    {"capacity", OPTION_SIZE, AT(capacity), "0",
     .help = "the most to store on each disk, the reserve aside; 0 for all of it"},
    {"max_transfers", OPTION_NUMBER, AT(max_transfers), "512", .min = 1, .max = 1000000,
     .help = "reads and appends at once, beyond which callers are told to retry", .live = true},
    {"disk_timeout", OPTION_DURATION, AT(disk_timeout_ms), "1m", .min = 500,
     .max = 24 * 3600 * 1000,
     .help = "a disk that has hung for this long is out of service until it answers", .live = true},
    {"accept_empty", OPTION_BOOL, AT(accept_empty), "false",
     .help = "use a data folder that once held chunks and is now empty; give it once, after "
             "replacing a disk"},
    TLS_OPTIONS(struct chunkd_settings),
    HTTP_LIMIT_OPTIONS(struct chunkd_settings),
    SERVICE_OPTIONS(struct chunkd_settings),
};

static const struct option_table TABLE = {
    .program = "gfsfs-chunkd",
    .usage = "--data DIR... --master HOST:PORT,... [OPTION]...",
    .summary = "Stores and serves the chunks of a gfsfs cluster.",
    .example = "gfsfs-chunkd --data /srv/disk1 --data /srv/disk2 --master meta1 --listen [::]:7701",
    .options = OPTIONS,
    .option_count = G_N_ELEMENTS(OPTIONS),
    .configurable = true,
};

int chunkd_settings_parse(int argc, char **argv, struct arena *arena,
                          struct chunkd_settings *settings, struct error *error)
{
    int code = options_parse(&TABLE, argc, argv, arena, settings, NULL, error);
    if (code)
        return code;
    struct address address;
    g_auto(GStrv) masters = NULL;
    if (address_parse_list(settings->master, DEFAULT_MASTER_PORT, &masters, error))
        return error_wrap(error, -EINVAL, "--master");
    if (address_parse(settings->listen, ADDRESS_PORT_REQUIRED, &address, error))
        return error_wrap(error, -EINVAL, "--listen");
    if (settings->advertise && address_parse(settings->advertise, 0, &address, error))
        return error_wrap(error, -EINVAL, "--advertise");
    if (settings->labels.items_count > SERVER_LABELS_MAX)
        return error_set(error, -EINVAL, "--label: give at most %d", SERVER_LABELS_MAX);
    for (size_t i = 0; i < settings->labels.items_count; i++)
        if (places_check_label(settings->labels.items[i], error))
            return error_wrap(error, -EINVAL, "--label");
    for (size_t i = 0; i < settings->disk_labels.items_count; i++) {
        const char *setting = settings->disk_labels.items[i], *sign = strrchr(setting, '=');
        if (!sign || sign == setting)
            return error_set(error, -EINVAL, "--disk-label: \"%s\" is not DIR=LABEL", setting);
        if (places_check_label(sign + 1, error))
            return error_wrap(error, -EINVAL, "--disk-label");
    }
    struct error flaw; /* release 0.1.0 took any zone, and copies are spread over such a one too */
    if (settings->zone && *settings->zone && places_check_zone(settings->zone, &flaw))
        log_warning("--zone: %s", flaw.message);
    if (!settings->host || !*settings->host)
        settings->host = arena_text(arena, g_get_host_name());
    return 0;
}

static int read_again(const struct configuration_source *source, struct arena *arena,
                      void *settings, struct error *error)
{
    return chunkd_settings_parse(source->argc, source->argv, arena, settings, error);
}

struct configuration *chunkd_settings_follow(int argc, char **argv,
                                             struct chunkd_settings *settings)
{
    const struct configuration_source source = {&TABLE, sizeof *settings, read_again, argc, argv,
                                                NULL};
    return configuration_new(&source, settings);
}

void chunkd_settings_address(const struct chunkd_settings *settings, const char *bound,
                             char text[ADDRESS_MAX])
{
    struct address own, told;
    INVARIANT(address_parse(bound, 0, &own, NULL) == 0);
    INVARIANT(address_parse(settings->advertise ? settings->advertise : bound, 0, &told, NULL) ==
              0);
    if (told.port == 0)
        told.port = own.port;
    address_format(&told, text);
}
