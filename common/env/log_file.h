/* A log that goes to a file, which logrotate may move away. */
#pragma once

#include "common/base/error.h"

/* Makes standard error append to `path`. After a failure it goes where it went before. */
int log_file_open(const char *path, struct error *error);
