/* The places that a policy names for copies, as in on=ssd,hdd@west,@east,any.
 *
 * A place is a label, a zone after an @, both, or neither. With fewer places than copies or
 * fragments, the list is repeated. */
#pragma once

#include "common/wire/policy.h"

enum {
    PLACES_MAX = FRAGMENTS_MAX,
    LABEL_BYTES_MAX = 32,
    SERVER_LABELS_MAX = 8,
    SERVER_TIERS_MAX = 7, /* its disks without a label of their own are one of them */
};

/* Each is empty for any. */
struct place_name {
    const char *label, *zone;
};

struct place_names {
    struct place_name items[PLACES_MAX];
    unsigned count;
    bool have_labels, have_zones;
};

int places_check_label(const char *label, struct error *error);
int places_check_zone(const char *zone, struct error *error); /* whether a policy can name it */

/* An empty text, or "any" alone, gives none. */
int places_parse(const char *text, struct arena *arena, struct place_names *names,
                 struct error *error);
const char *places_format_one(struct place_name name, struct arena *arena);
