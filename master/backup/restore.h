/* Makes a data folder from a backup. */
#pragma once

#include "common/wire/messages.h"

/* The folder `path` must be empty or missing, and stays so if the backup is damaged. */
int restore_run(const char *path, const char *backup, struct image_head *head, struct error *error);
