/* A name that was made or removed survives a power cut only once its folder is flushed. */
#pragma once

#include "common/base/error.h"

int folder_flush(const char *folder, struct error *error);
int folder_flush_parent(const char *path, struct error *error); /* the folder that holds it */
