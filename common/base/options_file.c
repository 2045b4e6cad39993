/* The configuration file: one YAML mapping from keys to values, or to lists of them. */
#include <glib.h>
#include <stdio.h>
#include <string.h>
#include <yaml.h>

#include "common/base/options_internal.h"

enum {
    FILE_SIZE_LIMIT = 1 << 20
};

struct reader {
    const struct option_table *table;
    const char *path;
    struct arena *arena;
    void *settings;
    struct error *error;
    yaml_parser_t parser;
    yaml_event_t event; /* the current one */
    size_t *key_lines;  /* for each row: the line that set it, or 0 */
};

__attribute__((format(printf, 3, 4))) static int refuse(const struct reader *reader, size_t line,
                                                        const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_autofree char *cause = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    return error_set(reader->error, -EINVAL, "%s:%zu: %s", reader->path, line, cause);
}

static int read_bytes(const struct reader *reader, GString *bytes)
{
    FILE *file = fopen(reader->path, "rbe");
    bool failed = !file;
    if (file) {
        char piece[4096];
        for (size_t length;
             bytes->len <= FILE_SIZE_LIMIT && (length = fread(piece, 1, sizeof piece, file)) > 0;)
            g_string_append_len(bytes, piece, (gssize)length);
        failed = ferror(file);
    }
    if (failed)
        error_from_errno(reader->error, "cannot read the configuration file %s", reader->path);
    if (file)
        fclose(file);
    if (bytes->len > FILE_SIZE_LIMIT)
        return error_set(reader->error, -EINVAL, "%s is over 1 MiB: not a configuration file",
                         reader->path);
    return failed ? -EINVAL : 0;
}

/* As YAML does it: by the byte-order mark, or by the zeros around a first character in ASCII. */
static const char *wide_encoding(const GString *bytes)
{
    const unsigned char *head = (const unsigned char *)bytes->str;
    if (bytes->len >= 4 && !head[0] && !head[1])
        return "UTF-32BE";
    if (bytes->len >= 4 && !head[2] && !head[3])
        return "UTF-32LE";
    if (bytes->len >= 2 && (!head[0] || (head[0] == 0xfe && head[1] == 0xff)))
        return "UTF-16BE";
    if (bytes->len >= 2 && (!head[1] || (head[0] == 0xff && head[1] == 0xfe)))
        return "UTF-16LE";
    return NULL;
}

static int convert_to_utf8(const struct reader *reader, GString *bytes)
{
    const char *encoding = wide_encoding(bytes);
    if (!encoding)
        return 0;
    gsize length;
    g_autofree char *text =
        g_convert(bytes->str, (gssize)bytes->len, "UTF-8", encoding, NULL, &length, NULL);
    if (!text)
        return refuse(reader, 1, "the file starts like %s, but is not; save it as UTF-8", encoding);
    g_string_append_len(g_string_truncate(bytes, 0), text, (gssize)length);
    return 0;
}

/* Takes out what editors add unseen: byte-order marks, CRs, trailing blanks, no-break spaces and a
 * closing Ctrl-Z. Line numbers stay as they were. */
static int clean_text(const struct reader *reader, const GString *bytes, GString *text)
{
    const char *end = bytes->str + bytes->len;
    if (bytes->len > 0 && end[-1] == '\x1a')
        end--;
    size_t line = 1;
    size_t kept = 0; /* the length of `text` without this line's trailing blanks */
    for (const char *at = bytes->str; at < end; at = g_utf8_next_char(at)) {
        gunichar character = g_utf8_get_char_validated(at, end - at);
        if (!g_unichar_validate(character) ||
            (g_unichar_iscntrl(character) && !g_unichar_isspace(character)))
            return refuse(reader, line, "byte 0x%02x is not UTF-8 text; save the file as UTF-8",
                          (unsigned char)*at);
        if (character == 0xfeff || (character == '\r' && at[1] == '\n'))
            continue;
        if (character == '\r' || character == '\n') {
            g_string_append_c(g_string_truncate(text, kept), '\n');
            line++;
        } else if (g_unichar_isspace(character)) {
            g_string_append_c(text, character == '\t' ? '\t' : ' ');
            continue;
        } else {
            g_string_append_unichar(text, character);
        }
        kept = text->len;
    }
    g_string_truncate(text, kept);
    return 0;
}

static size_t event_line(const struct reader *reader)
{
    return reader->event.start_mark.line + 1;
}

static const char *event_text(const struct reader *reader)
{
    return (const char *)reader->event.data.scalar.value;
}

static bool event_is_null(const struct reader *reader)
{
    static const char *const nulls[] = {"", "~", "null", "Null", "NULL", NULL};
    return reader->event.type == YAML_SCALAR_EVENT && reader->event.data.scalar.plain_implicit &&
           g_strv_contains(nulls, event_text(reader));
}

static int advance(struct reader *reader)
{
    yaml_parser_t *parser = &reader->parser;
    yaml_event_delete(&reader->event);
    if (yaml_parser_parse(parser, &reader->event))
        return 0;
    /* An open quote or a key without its colon is noticed lines after the mistake. */
    bool began_earlier = parser->error == YAML_SCANNER_ERROR && parser->context;
    size_t line = (began_earlier ? parser->context_mark : parser->problem_mark).line + 1;
    return refuse(reader, line,
                  "not valid YAML (%s); write each option as `key: value`, unindented, and quote "
                  "a value that has brackets",
                  parser->problem ? parser->problem : "out of memory");
}

static int store_scalar(struct reader *reader, const struct option_spec *spec)
{
    if (reader->event.type != YAML_SCALAR_EVENT)
        return refuse(reader, event_line(reader),
                      "%s: expected a plain value; quote one that has brackets", spec->name);
    const char *text = event_text(reader);
    if (strlen(text) != reader->event.data.scalar.length)
        return refuse(reader, event_line(reader), "%s: the value holds a NUL", spec->name);
    /* Some programs put typographic quotes for plain ones, which would become part of a path. */
    if (reader->event.data.scalar.plain_implicit &&
        (g_str_has_prefix(text, "\u201c") || g_str_has_prefix(text, "\u2018")))
        return refuse(reader, event_line(reader), "%s: %.64s has curly quotes; use straight ones",
                      spec->name, text);
    struct error cause;
    if (option_value_set(spec, text, reader->arena, reader->settings, &cause) < 0)
        return refuse(reader, event_line(reader), "%s: %s", spec->name, cause.message);
    return 0;
}

/* A text whose items are parted by commas, as --help shows with "HOST:PORT,...". */
static bool takes_commas(const struct option_spec *spec)
{
    return spec->kind == OPTION_TEXT && spec->value && g_str_has_suffix(spec->value, ",...");
}

static int read_list(struct reader *reader, const struct option_spec *spec)
{
    g_autoptr(GString) joined = g_string_new(NULL);
    int code;
    while ((code = advance(reader)) == 0 && reader->event.type != YAML_SEQUENCE_END_EVENT) {
        if (event_is_null(reader))
            return refuse(reader, event_line(reader), "%s: an item has no value", spec->name);
        code = store_scalar(reader, spec);
        if (code < 0)
            return code;
        g_string_append_printf(joined, "%s%s", joined->len ? "," : "", event_text(reader));
    }
    if (code == 0 && takes_commas(spec))
        code = option_value_set(spec, joined->str, reader->arena, reader->settings, reader->error);
    return code;
}

static int read_entry(struct reader *reader)
{
    size_t line = event_line(reader);
    if (reader->event.type != YAML_SCALAR_EVENT)
        return refuse(reader, line, "expected `key: value`");
    const char *key = event_text(reader);
    const struct option_spec *spec = options_find(reader->table, key);
    if (!spec)
        return refuse(reader, line, "unknown key \"%.64s\"%s", key,
                      options_suggest_row(reader->table, key, "", reader->arena));
    size_t *first_line = &reader->key_lines[spec - reader->table->options];
    if (*first_line > 0)
        return refuse(reader, line, "duplicate key \"%s\": line %zu sets it too", key, *first_line);
    *first_line = line;

    int code = advance(reader);
    if (code < 0)
        return code;
    if (event_is_null(reader)) {
        bool may_be_unset = spec->kind == OPTION_TEXT && !spec->fallback;
        return may_be_unset ? 0 : refuse(reader, line, "%s has no value", spec->name);
    }
    option_value_clear(spec, reader->settings);
    if (reader->event.type == YAML_SEQUENCE_START_EVENT &&
        (spec->kind == OPTION_TEXTS || takes_commas(spec)))
        return read_list(reader, spec);
    return store_scalar(reader, spec);
}

/* Documents after the first count as more keys, so a stray `---` loses nothing. */
static int read_stream(struct reader *reader)
{
    bool in_mapping = false;
    int code;
    while ((code = advance(reader)) == 0 && reader->event.type != YAML_STREAM_END_EVENT) {
        yaml_event_type_t type = reader->event.type;
        if (type == (in_mapping ? YAML_MAPPING_END_EVENT : YAML_MAPPING_START_EVENT))
            in_mapping = !in_mapping;
        else if (in_mapping)
            code = read_entry(reader);
        else if (type != YAML_STREAM_START_EVENT && type != YAML_DOCUMENT_START_EVENT &&
                 type != YAML_DOCUMENT_END_EVENT && !event_is_null(reader))
            code = refuse(reader, event_line(reader),
                          "expected `key: value`, with a colon and a space");
        if (code < 0)
            break;
    }
    return code;
}

int options_file_read(const struct option_table *table, const char *path, struct arena *arena,
                      void *settings, struct error *error)
{
    struct reader reader = {
        .table = table,
        .path = path,
        .arena = arena,
        .settings = settings,
        .error = error,
        .key_lines = ARENA_NEW(arena, size_t, table->option_count + 1),
    };
    g_autoptr(GString) bytes = g_string_new(NULL);
    g_autoptr(GString) text = g_string_new(NULL);
    int code = read_bytes(&reader, bytes);
    if (code == 0)
        code = convert_to_utf8(&reader, bytes);
    if (code == 0)
        code = clean_text(&reader, bytes, text);
    if (code < 0)
        return code;

    INVARIANT(yaml_parser_initialize(&reader.parser));
    yaml_parser_set_input_string(&reader.parser, (const unsigned char *)text->str, text->len);
    code = read_stream(&reader);
    yaml_event_delete(&reader.event);
    yaml_parser_delete(&reader.parser);
    return code;
}
