/* The thread that ends the process if a stop takes too long, as it does while a disk hangs. That is
 * as safe as a crash. The other calls are for the main thread. */
#pragma once

#include "chunkd/store/chunk_store.h"

/* Before the disks are touched. Until stop_guard_serve, it looks out for SIGTERM and SIGINT itself.
 * `*store` is NULL until there is one. */
struct stop_guard *stop_guard_start(const struct chunkd_settings *settings,
                                    struct chunk_store *const *store);
void stop_guard_listen(struct stop_guard *guard, const char *bound); /* the server's HOST:PORT */
void stop_guard_serve(struct stop_guard *guard);
/* The time runs from the first call. With a `code`, the process ends with that error. */
void stop_guard_arm(struct stop_guard *guard, int code, const struct error *error);
void stop_guard_forget_store(struct stop_guard *guard); /* before it is closed */
void stop_guard_free(struct stop_guard *guard);
