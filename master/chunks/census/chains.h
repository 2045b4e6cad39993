/* Ending the chains that could be better. A writer keeps its open chunk for as long as that has
 * room, and only a sealed chunk can be repaired. */
#pragma once

#include "master/chunks/census/census.h"

/* Every few heartbeats: has each open chunk sealed that is short of a copy which a server could
 * take, or that has a slow member which another could replace. */
void chains_review(struct census *census);
