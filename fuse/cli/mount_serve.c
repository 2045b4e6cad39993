#include "fuse/cli/mount_serve.h"

#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>

#include "common/env/log_file.h"
#include "fuse/cli/mount_daemon.h"
#include "fuse/cli/mount_description.h"
#include "fuse/mount/metrics.h"
#include "fuse/mount/mount.h"

enum {
    FIRST_WORD = 2, /* "mount" or "fstab" */
    FIRST_LIST = 5,
};

struct service {
    struct arena arena;
    struct mount_state *state;
    struct note job;
    struct mount_options options;
    struct configuration *configuration;
};

bool mount_serve_is_meant(int argc, char **argv)
{
    return argc > FIRST_WORD && strcmp(argv[1], "daemon") == 0;
}

static int read_words(const struct configuration_source *source, struct arena *arena,
                      void *settings, struct error *error)
{
    const struct service *service = source->context;
    struct mount_options *options = settings;
    bool from_fstab = strcmp(source->argv[FIRST_WORD], "fstab") == 0;
    int code = 0;
    options_set_defaults(source->table, arena, options);
    if (!from_fstab)
        code = options_parse(source->table, source->argc - FIRST_WORD, source->argv + FIRST_WORD,
                             arena, options, &(struct option_texts){0}, error);
    for (size_t i = 0; code == 0 && i < options->lists.items_count; i++)
        code = mount_options_apply(options, options->lists.items[i], false, arena, error);
    for (int i = FIRST_LIST; code == 0 && from_fstab && i < source->argc; i++)
        code = mount_options_apply(options, source->argv[i], true, arena, error);
    options->lists = (struct option_texts){0};
    return code < 0 ? code : mount_options_apply(options, service->job.text, false, arena, error);
}

static const char *absolute(struct service *service, const char *path)
{
    g_autofree char *whole = g_canonicalize_filename(path, service->state->folder);
    return arena_text(&service->arena, whole);
}

static int open_log_file(struct service *service, struct error *error)
{
    const char *path = service->options.log_file;
    return path ? log_file_open(absolute(service, path), error) : 0;
}

static void describe(void *context)
{
    struct service *service = context;
    SCOPED_ARENA(arena);
    mount_state_describe(service->state, mount_describe(&service->options, &arena));
}

static void reload(void *context)
{
    struct service *service = context;
    struct error error;
    if (open_log_file(service, &error) < 0)
        log_error("%s", error.message);
    if (configuration_reload(service->configuration, &error) < 0)
        return;
    log_set_level(service->options.log_level);
    describe(service);
}

static void anchor_fixed_paths(struct service *service, struct mount_options *options)
{
    if (options->client.credentials && *options->client.credentials)
        options->client.credentials = absolute(service, options->client.credentials);
    if (options->spill_dir)
        options->spill_dir = absolute(service, options->spill_dir);
}

/* All that can be refused is, while the old daemon still serves. */
static int check_restart(struct service *service, const struct mount_job *job, struct error *error)
{
    struct mount_options before = {0};
    int code = mount_read_description(mount_state_description(service->state), &service->arena,
                                      &before, error);
    struct mount_options after = service->options;
    anchor_fixed_paths(service, &before);
    anchor_fixed_paths(service, &after);
    if (code == 0)
        code = mount_check_change(&before, &after, service->job.text, error);
    if (code == 0 && after.metrics)
        code = mount_metrics_check_change(before.metrics, after.metrics, error);
    if (code == 0)
        code = open_log_file(service, error);
    return code < 0 ? code : mount_daemon_check_restart(job, &service->state->credentials, error);
}

static int serve(struct service *service, const struct configuration_source *source,
                 struct error *error)
{
    struct mount_state *state = service->state;
    struct mount_options *options = &service->options;
    bool restarts = service->job.number == DAEMON_JOB_RESTART;
    if (state->format != LEDGER_FORMAT)
        return error_set(error, -EPROTO,
                         "this build cannot take over from the one that has mounted it; unmount it "
                         "and mount it again");
    int code = restarts ? read_words(source, &service->arena, options, error)
                        : mount_read_description(mount_state_description(state), &service->arena,
                                                 options, error);
    struct mount_job job = {.mountpoint = state->mountpoint, .options = options};
    if (code == 0)
        code = source_parse(state->source, &service->arena, &job.source, error);
    if (code < 0)
        return code;
    options->flags = state->flags;
    job.credentials = keyring_shelf_given(
        &state->credentials, mount_options_credentials(options, state->folder, &service->arena));
    if (restarts && (code = check_restart(service, &job, error)) < 0)
        return code;
    if (service->job.number == DAEMON_JOB_RECOVER)
        open_log_file(service, NULL);
    mount_options_open_log(options);

    service->configuration = configuration_new(source, options);
    struct mount_request request = {
        .state = state,
        .inherits = service->job.number != DAEMON_JOB_MOUNT,
        .path = job.source.path,
        .mountpoint = state->mountpoint,
        .connect_timeout_ms = options->bg ? 0 : options->connect_timeout_ms,
        .metrics = options->metrics,
        .direct_io = options->direct_io,
        .old_kernel = options->old_kernel,
        .inner_ids = options->inner_ids,
        .client = mount_options_for_client(options),
        .configuration = service->configuration,
        .serving = describe,
        .reload = reload,
        .context = service,
    };
    request.client.masters = job.source.masters;
    request.client.credentials = job.credentials;
    request.client.mountpoint = state->mountpoint;
    return mount_run(&request, error);
}

/* The state stays mapped, since the kernel releases `alive` only from there. */
int mount_serve_run(int argc, char **argv)
{
    struct service service = {0};
    struct error error;
    int type = 0;
    prctl(PR_SET_NAME, "gfsfs");
    signal(SIGPIPE, SIG_IGN);
    if (getsockopt(STATE_FD_NOTES, SOL_SOCKET, SO_TYPE, &type, &(socklen_t){sizeof type}) < 0 ||
        type != SOCK_SEQPACKET || !note_receive(STATE_FD_NOTES, &service.job, NULL)) {
        cli_say("gfsfs daemon", "only a mount's supervisor runs this; use `gfsfs mount`");
        return EXIT_USAGE;
    }
    const struct configuration_source source = {
        mount_options_table(), sizeof service.options, read_words, argc, argv, &service};
    service.state = mount_state_map(STATE_FD_STATE, &error);
    int code = service.state ? serve(&service, &source, &error) : -ENOMEM;
    if (code < 0 && !note_send(STATE_FD_NOTES, NOTE_FAILED, code, error.message, -1))
        log_error("%s", error.message);
    configuration_free(service.configuration);
    arena_free(&service.arena);
    return code < 0 ? EXIT_FAILED : EXIT_DONE;
}
