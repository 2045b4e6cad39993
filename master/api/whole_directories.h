/* Spares a mount round trips, by showing directories that it has yet to ask for: see `ahead` in
 * view.def. Call either once the view has all that was asked for. */
#pragma once

#include "master/api/viewing.h"

void whole_directories_after_lookup(struct viewing *viewing, const struct view_request *request);
void whole_directories_after_page(struct viewing *viewing, const struct view_request *request);
