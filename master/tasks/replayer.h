/* Replays abandoned tails, once their chunks are fenced. */
#pragma once

/* The body of a thread, for a struct task_context. It returns when the cluster stops. */
void *replayer_run(void *context);
