#include "common/auth/credentials.h"

#include <fcntl.h>
#include <glib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/env/folder_flush.h"

#define PEM_BEGIN "-----BEGIN CERTIFICATE-----"
#define PEM_END "-----END CERTIFICATE-----"
#define TOKEN_CHARACTERS G_CSET_A_2_Z G_CSET_a_2_z G_CSET_DIGITS "-_."
#define RECOVERY_KEY "# recovery"
#define BYTE_ORDER_MARK "\xEF\xBB\xBF"

enum {
    FORMAT = 1
};

/* What follows "KEY:" and any blanks, or NULL if the line is about something else. */
static char *value_of(char *line, const char *key)
{
    size_t length = strlen(key);
    return strncmp(line, key, length) == 0 && line[length] == ':' ? g_strchug(line + length + 1)
                                                                  : NULL;
}

/* Yields what is wrong with the line, or NULL. */
static const char *parse_setting(char *line, struct credentials *credentials)
{
    const char *value = value_of(line, RECOVERY_KEY);
    if (value && !credentials->recovery && *value != '\0' &&
        value[strspn(value, "0123456789abcdef")] == '\0')
        credentials->recovery = g_strdup(value);
    if (*line == '\0' || *line == '#' || value_of(line, "format"))
        return NULL;
    value = value_of(line, "token");
    if (value) {
        if (credentials->token)
            return "is a second token";
        /* It goes into an HTTP header as it is. */
        if (*value == '\0' || value[strspn(value, TOKEN_CHARACTERS)] != '\0')
            return "holds no token";
        credentials->token = g_strdup(value);
        return NULL;
    }
    value = value_of(line, "tls");
    if (!value)
        return "is neither `format:`, `token:`, `tls:` nor a certificate";
    credentials->tls_off = strcmp(value, "off") == 0;
    return credentials->tls_off || strcmp(value, "on") == 0 ? NULL : "must say on or off";
}

/* This comes first, since a newer file may have any other lines. */
static int check_format(char **lines, struct error *error)
{
    for (size_t i = 0; lines[i]; i++) {
        const char *value = value_of(g_strstrip(lines[i]), "format");
        guint64 format = FORMAT;
        if (value && !g_ascii_string_to_unsigned(value, 10, 1, UINT32_MAX, &format, NULL))
            return error_set(error, -EINVAL, "line %zu holds no format's number", i + 1);
        if (format > FORMAT)
            return error_set(error, -EPROTONOSUPPORT,
                             "it was written by a newer gfsfs: it has format %" G_GUINT64_FORMAT
                             ", and this release knows %d; upgrade gfsfs",
                             format, FORMAT);
    }
    return 0;
}

static int parse_lines(char **lines, struct credentials *credentials, struct error *error)
{
    g_autoptr(GString) pem = g_string_new(NULL);
    bool in_certificate = false;
    for (size_t i = 0; lines[i]; i++) {
        char *line = g_strstrip(lines[i]);
        if (in_certificate || strcmp(line, PEM_BEGIN) == 0) {
            g_string_append_printf(pem, "%s\n", line);
            in_certificate = strcmp(line, PEM_END) != 0;
            continue;
        }
        const char *problem = parse_setting(line, credentials);
        if (problem)
            return error_set(error, -EINVAL, "line %zu %s", i + 1, problem);
    }
    if (in_certificate)
        return error_set(error, -EINVAL, "its certificate is cut short");
    if (!credentials->token)
        return error_set(error, -EINVAL, "it has no `token:` line");
    credentials->authority = pem->len ? g_strdup(pem->str) : NULL;
    return 0;
}

int credentials_parse(const char *text, size_t length, struct credentials *credentials,
                      struct error *error)
{
    *credentials = (struct credentials){0};
    if (length > CREDENTIALS_SIZE_MAX || memchr(text, '\0', length))
        return error_set(error, -EINVAL, "it is not a short text");
    g_autofree char *terminated = g_strndup(text, length);
    size_t mark = g_str_has_prefix(terminated, BYTE_ORDER_MARK) ? strlen(BYTE_ORDER_MARK) : 0;
    g_auto(GStrv) lines = g_strsplit(terminated + mark, "\n", -1);
    int code = check_format(lines, error);
    if (code == 0)
        code = parse_lines(lines, credentials, error);
    if (code)
        credentials_clear(credentials);
    return code;
}

int credentials_load(const char *path, struct credentials *credentials, struct error *error)
{
    *credentials = (struct credentials){0};
    if (strstr(path, "eyJhbGci")) /* how every token starts */
        return error_set(error, -EINVAL,
                         "give the name of a credentials file, not the token in it");
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    if (fd < 0)
        return error_from_errno(error, "cannot read the credentials in %s", path);
    g_autofree char *text = g_malloc(CREDENTIALS_SIZE_MAX + 1);
    size_t length = 0;
    ssize_t got;
    while ((got = TEMP_FAILURE_RETRY(read(fd, text + length, CREDENTIALS_SIZE_MAX + 1 - length))) >
           0)
        length += (size_t)got;
    int code = got < 0 ? error_from_errno(error, "cannot read the credentials in %s", path) : 0;
    close(fd);
    if (code)
        return code;
    code = credentials_parse(text, length, credentials, error);
    if (code == -EPROTONOSUPPORT)
        return error_wrap(error, code, "cannot use the credentials in %s", path);
    if (code)
        return error_wrap(error, code, "%s is not a credentials file", path);
    credentials->path = g_canonicalize_filename(path, NULL);
    return 0;
}

char *credentials_format(const struct credentials *credentials)
{
    g_autofree char *recovery = credentials->recovery
                                    ? g_strdup_printf(RECOVERY_KEY ": %s\n", credentials->recovery)
                                    : g_strdup("");
    return g_strdup_printf("# gfsfs credentials. Keep this file secret: chmod 600\n"
                           "format: %d\ntoken: %s\n%s%s%s",
                           FORMAT, credentials->token, recovery,
                           credentials->tls_off ? "tls: off\n" : "",
                           credentials->authority ? credentials->authority : "");
}

int credentials_save(const struct credentials *credentials, const char *path, struct error *error)
{
    g_autofree char *text = credentials_format(credentials);
    return credentials_save_text(text, path, error);
}

int credentials_save_text(const char *text, const char *path, struct error *error)
{
    struct stat old;
    g_autofree char *old_text = NULL;
    bool exists = lstat(path, &old) == 0;
    if (exists && !S_ISREG(old.st_mode))
        return error_set(error, -EEXIST, "cannot write %s: it is not a regular file", path);
    if (exists && (old.st_mode & ALLPERMS) == 0600 && (size_t)old.st_size == strlen(text) &&
        g_file_get_contents(path, &old_text, NULL, NULL) && strcmp(old_text, text) == 0)
        return 0;
    g_autoptr(GError) failure = NULL;
    if (!g_file_set_contents_full(path, text, -1,
                                  G_FILE_SET_CONTENTS_CONSISTENT | G_FILE_SET_CONTENTS_DURABLE,
                                  0600, &failure))
        return error_set(error, -EIO, "cannot write %s: %s", path, failure->message);
    return folder_flush_parent(path, error);
}

void credentials_hide_output(void)
{
    struct stat status;
    if (fstat(STDOUT_FILENO, &status) == 0 && S_ISREG(status.st_mode) && status.st_size == 0)
        fchmod(STDOUT_FILENO, status.st_mode & 0700);
}

void credentials_copy(const struct credentials *from, struct credentials *to)
{
    *to = (struct credentials){.token = g_strdup(from->token),
                               .recovery = g_strdup(from->recovery),
                               .tls_off = from->tls_off,
                               .authority = g_strdup(from->authority),
                               .path = g_strdup(from->path)};
}

void credentials_clear(struct credentials *credentials)
{
    g_free(credentials->token);
    g_free(credentials->recovery);
    g_free(credentials->authority);
    g_free(credentials->path);
    *credentials = (struct credentials){0};
}
