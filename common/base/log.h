/* Log lines with levels, to standard error or syslog. Thread-safe. Control characters in a message
 * are escaped, so a file name cannot forge a line. */
#pragma once

#include <glib.h>

enum log_level {
    LOG_LEVEL_ERROR,
    LOG_LEVEL_WARNING,
    LOG_LEVEL_INFO,
    LOG_LEVEL_DEBUG
};
enum log_target {
    LOG_TARGET_STDERR,
    LOG_TARGET_SYSLOG,
    LOG_TARGET_NONE /* for a command that reports its failures itself */
};

/* Before any thread starts. Until then: LOG_LEVEL_INFO, to standard error. Keeps `program`. */
void log_open(const char *program, enum log_level level, enum log_target target);
void log_set_level(enum log_level level); /* at any time */
void log_write(enum log_level level, const char *format, ...) __attribute__((format(printf, 2, 3)));

/* Appends `text` with control characters and bytes that are not UTF-8 as \xNN. */
void log_escape(GString *out, const char *text);

#define log_error(...) log_write(LOG_LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) log_write(LOG_LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) log_write(LOG_LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) log_write(LOG_LEVEL_DEBUG, __VA_ARGS__)
