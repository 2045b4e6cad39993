/* A pending job as its chunkserver is told it, with the sources that are best at this moment. */
#pragma once

#include "master/cluster/jobs.h"

struct job job_describe(struct census *census, const struct pending_job *pending,
                        struct arena *arena);
