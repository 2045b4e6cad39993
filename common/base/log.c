#include "common/base/log.h"

#include <errno.h>
#include <glib.h>
#include <stdbool.h>
#include <stdio.h>
#include <syslog.h>
#include <time.h>

/* The process has one log. Only its level changes once threads have started. */
static struct {
    const char *program;
    _Atomic enum log_level level;
    enum log_target target;
} settings = {"gfsfs", LOG_LEVEL_INFO, LOG_TARGET_STDERR};

static const struct {
    const char *name;
    int priority;
} levels[] = {
    [LOG_LEVEL_ERROR] = {"error", LOG_ERR},
    [LOG_LEVEL_WARNING] = {"warning", LOG_WARNING},
    [LOG_LEVEL_INFO] = {"info", LOG_INFO},
    [LOG_LEVEL_DEBUG] = {"debug", LOG_DEBUG},
};

void log_open(const char *program, enum log_level level, enum log_target target)
{
    settings.program = program;
    settings.level = level;
    settings.target = target;
    if (target == LOG_TARGET_SYSLOG)
        openlog(program, LOG_PID, LOG_DAEMON);
}

void log_set_level(enum log_level level)
{
    settings.level = level;
}

void log_escape(GString *out, const char *text)
{
    while (*text) {
        gunichar character = g_utf8_get_char_validated(text, -1);
        if (!g_unichar_validate(character) || g_unichar_iscntrl(character)) {
            g_string_append_printf(out, "\\x%02x", (unsigned char)*text++);
        } else {
            g_string_append_unichar(out, character);
            text = g_utf8_next_char(text);
        }
    }
}

static void append_heading(GString *line, enum log_level level)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    struct tm parts;
    char stamp[32] = "";
    if (gmtime_r(&now.tv_sec, &parts))
        strftime(stamp, sizeof stamp, "%Y-%m-%dT%H:%M:%S", &parts);
    g_string_append_printf(line, "%s.%03ldZ %s %s: ", stamp, now.tv_nsec / 1000000,
                           settings.program, levels[level].name);
}

void log_write(enum log_level level, const char *format, ...)
{
    if (level > settings.level || settings.target == LOG_TARGET_NONE)
        return;
    int saved_errno = errno;
    va_list arguments;
    va_start(arguments, format);
    char *message = g_strdup_vprintf(format, arguments);
    va_end(arguments);

    GString *line = g_string_new(NULL);
    if (settings.target == LOG_TARGET_SYSLOG) {
        log_escape(line, message);
        syslog(levels[level].priority, "%s", line->str);
    } else {
        append_heading(line, level);
        log_escape(line, message);
        g_string_append_c(line, '\n');
        fwrite(line->str, 1, line->len, stderr);
    }
    g_string_free(line, true);
    g_free(message);
    errno = saved_errno;
}
