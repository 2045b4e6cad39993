#include "fuse/mount/process.h"

#include <glib.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>

#define SIGNAL_BIT(number) (UINT64_C(1) << ((number)-1))

enum {
    STAT_FLAGS = 9,
    STAT_EXIT_CODE = 52,
    STAT_AFTER_NAME = 3
}; /* fields of /proc/PID/stat */

enum {
    FLAG_EXITING = 4,
    /* The kernel discards signals to a process that has begun to exit, SIGKILL too, so only time
     * can free one that waits for its files to close. This outlasts the loss of one server. */
    EXIT_WAIT_MS = 15000,
};

/* `missing` tells a file that is not there from one that cannot be read now, as when we have no
 * descriptor left. */
static char *read_proc(pid_t thread, const char *name, bool *missing)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/task/%d/%s", thread, thread, name);
    char *text;
    if (g_file_get_contents(path, &text, NULL, NULL))
        return text;
    if (missing)
        *missing = !g_file_test(path, G_FILE_TEST_EXISTS);
    return NULL;
}

static uint64_t signal_set(const char *status, const char *label)
{
    const char *line = strstr(status, label);
    return line ? g_ascii_strtoull(line + strlen(label), NULL, 16) : 0;
}

static uint64_t stat_field(char **fields, guint number)
{
    return g_strv_length(fields) > number - STAT_AFTER_NAME
               ? g_ascii_strtoull(fields[number - STAT_AFTER_NAME], NULL, 10)
               : 0;
}

static bool is_exiting(pid_t thread, bool by_any_cause)
{
    g_autofree char *stat = read_proc(thread, "stat", NULL);
    const char *name_end = stat ? strrchr(stat, ')') : NULL;
    if (!name_end || !name_end[1])
        return false;
    g_auto(GStrv) fields = g_strsplit(name_end + 2, " ", -1);
    return (stat_field(fields, STAT_EXIT_CODE) & 0x7F) != 0 ||
           (by_any_cause && (stat_field(fields, STAT_FLAGS) & FLAG_EXITING));
}

bool process_is_dying(pid_t thread, uint64_t waited_ms)
{
    const uint64_t harmless = SIGNAL_BIT(SIGCHLD) | SIGNAL_BIT(SIGCONT) | SIGNAL_BIT(SIGURG) |
                              SIGNAL_BIT(SIGWINCH) | SIGNAL_BIT(SIGSTOP) | SIGNAL_BIT(SIGTSTP) |
                              SIGNAL_BIT(SIGTTIN) | SIGNAL_BIT(SIGTTOU);
    bool missing = false;
    g_autofree char *status = read_proc(thread, "status", &missing);
    /* Read-ahead outlives the process that started it. But /proc may be hiding other users. */
    if (!status)
        return missing && g_file_test("/proc/1/status", G_FILE_TEST_EXISTS);
    uint64_t pending = signal_set(status, "\nSigPnd:") | signal_set(status, "\nShdPnd:");
    uint64_t handled = signal_set(status, "\nSigBlk:") | signal_set(status, "\nSigIgn:") |
                       signal_set(status, "\nSigCgt:");
    if (pending & ~handled & ~harmless)
        return true;
    /* Only a process without memory is safe to ask: `stat` waits for an execve to finish, and that
     * may be what is closing the file. */
    return !strstr(status, "\nVmSize:") && is_exiting(thread, waited_ms >= EXIT_WAIT_MS);
}
