/* The subcommands of `gfsfs snapshot` that set schedules and protection. */
#pragma once

#include "common/wire/messages.h"
#include "common/wire/names.h"

int schedule_command(int argc, char **argv);
int schedule_protect_command(int argc, char **argv);

/* One sentence, without its end of line. */
const char *schedule_text(const struct schedule_info *schedule, struct arena *arena);
