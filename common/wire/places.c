#include "common/wire/places.h"

#include <string.h>

#define ANY "any"

int places_check_label(const char *label, struct error *error)
{
    size_t length = strspn(label, G_CSET_a_2_z G_CSET_A_2_Z G_CSET_DIGITS "_.-");
    if (length == 0 || length > LABEL_BYTES_MAX || label[length] || strcmp(label, ANY) == 0)
        return error_set(error, -EINVAL,
                         "\"%.64s\" is not a label: one has 1 to %d letters, digits, dots, dashes "
                         "and underscores, and is not \"" ANY "\"",
                         label, LABEL_BYTES_MAX);
    return 0;
}

int places_check_zone(const char *zone, struct error *error)
{
    if (!*zone || strlen(zone) > NAME_LENGTH_MAX || strpbrk(zone, "@, \t\n"))
        return error_set(error, -EINVAL,
                         "no policy can name the zone \"%.64s\": a name has 1 to %d bytes, and no "
                         "space, comma or @",
                         zone, NAME_LENGTH_MAX);
    return 0;
}

static int parse_one(char *text, struct arena *arena, struct place_name *name, struct error *error)
{
    char *at = strchr(text, '@');
    *name = (struct place_name){"", ""};
    if (at) {
        *at = '\0';
        name->zone = arena_text(arena, at + 1);
        if (places_check_zone(name->zone, NULL) < 0)
            return error_set(error, -EINVAL, "the name of one zone must follow an @");
    }
    if ((at && !*text) || strcmp(text, ANY) == 0)
        return 0;
    name->label = arena_text(arena, text);
    return places_check_label(text, error);
}

int places_parse(const char *text, struct arena *arena, struct place_names *names,
                 struct error *error)
{
    g_auto(GStrv) parts = g_strsplit(text ? text : "", ",", PLACES_MAX + 1);
    *names = (struct place_names){0};
    if (g_strv_length(parts) > PLACES_MAX)
        return error_set(error, -EINVAL, "on= names at most %d places", PLACES_MAX);
    for (; parts[names->count]; names->count++) {
        struct place_name *name = &names->items[names->count];
        int code = parse_one(parts[names->count], arena, name, error);
        if (code < 0)
            return code;
        names->have_labels |= *name->label != '\0';
        names->have_zones |= *name->zone != '\0';
    }
    if (!names->have_labels && !names->have_zones)
        names->count = 0;
    return 0;
}

const char *places_format_one(struct place_name name, struct arena *arena)
{
    if (*name.zone)
        return arena_printf(arena, "%s@%s", name.label, name.zone);
    return *name.label ? name.label : ANY;
}
