/* The supervisor's side of `gfsfs restart` and `gfsfs mounts`. The next daemon checks all that it
 * can while the old one still serves, so a bad option or build changes nothing. */
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/log.h"
#include "fuse/supervisor/internal.h"

enum {
    MOST_CALLERS = 16
};

void restart_accept(struct supervisor *supervisor)
{
    int socket = accept4(supervisor->listener, NULL, NULL, SOCK_CLOEXEC);
    if (socket < 0)
        return;
    const struct child *daemon = &supervisor->daemon;
    note_send(socket, NOTE_STATUS, daemon->pid && daemon->serving ? daemon->pid : 0,
              mount_state_description(supervisor->state), -1);
    struct ucred peer;
    if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) < 0 ||
        (peer.uid != 0 && peer.uid != geteuid())) {
        note_send(socket, NOTE_OUTCOME, -EPERM, "only root and whoever has mounted it can", -1);
        close(socket);
        return;
    }
    if (supervisor->callers->len == MOST_CALLERS) {
        close(g_array_index(supervisor->callers, int, 0));
        g_array_remove_index(supervisor->callers, 0);
    }
    g_array_append_val(supervisor->callers, socket);
}

void restart_end(struct supervisor *supervisor, int code, const char *why)
{
    struct restart *restart = &supervisor->restart;
    if (restart->program < 0)
        return;
    if (restart->next.pid)
        child_end(&restart->next, false);
    if (code == 0) {
        close(supervisor->program);
        g_free(supervisor->lists);
        supervisor->program = restart->program;
        supervisor->lists = restart->lists;
    } else {
        log_warning("%s is not restarted: %s", supervisor->request->mountpoint, why);
        close(restart->program);
        g_free(restart->lists);
    }
    if (restart->command >= 0) {
        note_send(restart->command, NOTE_OUTCOME, code,
                  code == 0 ? mount_state_description(supervisor->state) : why, -1);
        close(restart->command);
    }
    *restart = (struct restart){.command = -1, .program = -1};
}

static const char *find_obstacle(const struct supervisor *supervisor, const struct note *note)
{
    const struct child *daemon = &supervisor->daemon;
    if (supervisor->restart.program >= 0)
        return "another restart is under way";
    if (supervisor->stopping || !daemon->pid || !daemon->serving || daemon->ending)
        return "its daemon is starting or ending; try again";
    if (strlen(supervisor->lists) + strlen(note->text) + 1 >= NOTE_TEXT_BYTES - 1)
        return "it has been given too many options; unmount it and mount it again";
    return NULL;
}

void restart_hear_caller(struct supervisor *supervisor, int socket)
{
    for (guint i = 0; i < supervisor->callers->len; i++)
        if (g_array_index(supervisor->callers, int, i) == socket)
            g_array_remove_index(supervisor->callers, i);
    struct note note;
    int program;
    if (!note_receive(socket, &note, &program)) {
        close(socket);
        return;
    }
    const char *obstacle = note.kind == NOTE_RESTART && program >= 0
                               ? find_obstacle(supervisor, &note)
                               : "its supervisor does not know that request";
    if (obstacle) {
        note_send(socket, NOTE_OUTCOME, -EBUSY, obstacle, -1);
        close(socket);
        if (program >= 0)
            close(program);
        return;
    }
    struct restart *restart = &supervisor->restart;
    *restart = (struct restart){
        socket, program, g_strconcat(supervisor->lists, *note.text ? "," : "", note.text, NULL),
        .patience_ms = note.number};
    struct error error;
    int code = supervisor_start_child(supervisor, &restart->next, DAEMON_JOB_RESTART, &error);
    if (code < 0)
        restart_end(supervisor, code, error.message);
}

/* It says nothing more, so it has gone. */
void restart_hear_command(struct supervisor *supervisor)
{
    struct restart *restart = &supervisor->restart;
    close(restart->command);
    restart->command = -1;
    if (restart->next.pid && !restart->next.ready)
        restart_end(supervisor, -EINTR, "the command has stopped waiting");
}

void restart_hear_next(struct supervisor *supervisor)
{
    struct restart *restart = &supervisor->restart;
    struct note note;
    if (!note_receive(restart->next.socket, &note, NULL)) {
        restart_end(supervisor, -EIO, "the new daemon has died before it was ready");
    } else if (note.kind == NOTE_FAILED) {
        restart_end(supervisor, MIN(note.number, -1), note.text);
    } else if (note.kind == NOTE_READY) {
        restart->next.ready = supervisor->daemon.leaving = true;
        note_send(supervisor->daemon.socket, NOTE_LEAVE, restart->patience_ms, NULL, -1);
    }
}

bool restart_promote(struct supervisor *supervisor)
{
    struct restart *restart = &supervisor->restart;
    if (!restart->next.pid || !restart->next.ready)
        return false;
    supervisor->daemon = restart->next;
    restart->next.pid = 0;
    supervisor_go(supervisor);
    return true;
}
