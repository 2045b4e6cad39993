/* A stream of bytes to a member of etcd, over TCP or TLS. One thread at a time.
 *
 * Failures are -ETIMEDOUT, or -E_UNREACHABLE with the cause. */
#pragma once

#include <sys/types.h>

#include "common/wire/schema.h"
#include "master/log/etcd/settings.h"

struct channel;

int channel_open(const char *url, const struct etcd_settings *settings, uint64_t until_ms,
                 struct channel **channel, struct error *error);
void channel_close(struct channel *channel);

/* These never wait, and return how many bytes have moved. After sending none, offer the same. */
ssize_t channel_send(struct channel *channel, struct bytes bytes, struct error *error);
ssize_t channel_receive(struct channel *channel, void *buffer, size_t room, struct error *error);

/* Until there may be something to receive, or room for `sending`. */
int channel_wait(struct channel *channel, bool sending, uint64_t until_ms);
