/* Writes JSON straight from a struct. Building a jansson tree first costs several times as much. */
#include <math.h>
#include <string.h>

#include "common/wire/schema.h"

static const char hex_digits[] = "0123456789abcdef";

static void put_unsigned(GString *out, uint64_t number)
{
    char digits[20];
    size_t first = sizeof digits;
    do {
        digits[--first] = (char)('0' + number % 10);
        number /= 10;
    } while (number);
    g_string_append_len(out, digits + first, (gssize)(sizeof digits - first));
}

static void put_id(GString *out, uint64_t id)
{
    char text[18] = {[0] = '"', [17] = '"'};
    for (size_t i = 16; i > 0; i--, id >>= 4)
        text[i] = hex_digits[id & 15];
    g_string_append_len(out, text, sizeof text);
}

static void put_time(GString *out, const struct timespec *time)
{
    g_string_append(out, time->tv_sec < 0 ? "[-" : "[");
    put_unsigned(out, time->tv_sec < 0 ? -(uint64_t)time->tv_sec : (uint64_t)time->tv_sec);
    g_string_append_c(out, ',');
    put_unsigned(out, (uint64_t)time->tv_nsec);
    g_string_append_c(out, ']');
}

static void put_text(GString *out, const char *text)
{
    g_string_append_c(out, '"');
    while (text && *text) {
        unsigned char byte = (unsigned char)*text;
        const char *next = text + 1;
        if (byte == '"' || byte == '\\') {
            g_string_append_c(out, '\\');
            g_string_append_c(out, *text);
        } else if (byte < 0x20 || byte == 0x7F) {
            g_string_append_printf(out, "\\u%04x", byte);
        } else if (byte == 0xC2 && ((unsigned char)*next & 0xE0) == 0x80) {
            /* Terminals obey U+0080 to U+009F too. */
            g_string_append_printf(out, "\\u%04x", (unsigned char)*next++);
        } else if (byte < 0x80 && byte != '%') {
            g_string_append_c(out, *text);
        } else if (byte != '%' && g_utf8_get_char_validated(text, -1) <= 0x10FFFF) {
            next = g_utf8_next_char(text);
            g_string_append_len(out, text, next - text);
        } else {
            g_string_append_printf(out, "%%%02X", byte);
        }
        text = next;
    }
    g_string_append_c(out, '"');
}

static void put_real(GString *out, double real)
{
    char text[G_ASCII_DTOSTR_BUF_SIZE];
    /* Rounding the very largest would give a number that no reader takes. */
    const char *format = fabs(real) < 1e308 ? "%.15g" : "%.17g";
    g_string_append(out, g_ascii_formatd(text, sizeof text, format, isfinite(real) ? real : 0));
}

static void put_bytes(GString *out, const struct bytes *bytes)
{
    gint state = 0, saved = 0;
    size_t end = g_string_append_c(out, '"')->len;
    g_string_set_size(out, end + (bytes->length / 3 + 2) * 4);
    if (bytes->length > 0)
        end +=
            g_base64_encode_step(bytes->data, bytes->length, false, out->str + end, &state, &saved);
    end += g_base64_encode_close(false, out->str + end, &state, &saved);
    g_string_append_c(g_string_truncate(out, end), '"');
}

static void put_item(const struct field *field, const void *at, enum json_style style, GString *out)
{
    switch (field->kind) {
    case FIELD_BOOL:
        g_string_append(out, *(const bool *)at ? "true" : "false");
        break;
    case FIELD_U32:
        put_unsigned(out, *(const uint32_t *)at);
        break;
    case FIELD_U64:
        put_unsigned(out, *(const uint64_t *)at);
        break;
    case FIELD_ID:
        put_id(out, *(const uint64_t *)at);
        break;
    case FIELD_REAL:
        put_real(out, *(const double *)at);
        break;
    case FIELD_CODE:
        put_text(out, error_name(*(const int *)at));
        break;
    case FIELD_TIME:
        put_time(out, at);
        break;
    case FIELD_TEXT:
        put_text(out, *(const char *const *)at);
        break;
    case FIELD_BYTES:
        put_bytes(out, at);
        break;
    case FIELD_ONE:
        schema_to_json(field->schema(), at, style, out);
        break;
    case FIELD_OPT:
        schema_to_json(field->schema(), *(const void *const *)at, style, out);
        break;
    }
}

static void put_array(const struct field *field, const void *value, enum json_style style,
                      GString *out)
{
    const char *items = *(const char *const *)((const char *)value + field->offset);
    size_t size = field_item_size(field);
    g_string_append_c(out, '[');
    for (size_t i = 0; i < *field_count(field, value); i++) {
        if (i)
            g_string_append_c(out, ',');
        put_item(field, items + i * size, style, out);
    }
    g_string_append_c(out, ']');
}

void schema_to_json(const struct schema *schema, const void *value, enum json_style style,
                    GString *out)
{
    bool first = true;
    g_string_append_c(out, '{');
    for (size_t i = 0; i < schema->field_count; i++) {
        const struct field *field = &schema->fields[i];
        if ((style == JSON_STYLE_SPARSE || field->kind == FIELD_OPT) && field_is_zero(field, value))
            continue;
        if (!first)
            g_string_append_c(out, ',');
        first = false;
        g_string_append_c(out, '"');
        g_string_append(out, field->name);
        g_string_append_c(out, '"');
        g_string_append_c(out, ':');
        if (field->count_offset)
            put_array(field, value, style, out);
        else
            put_item(field, (const char *)value + field->offset, style, out);
    }
    g_string_append_c(out, '}');
}
