/* Encrypts and authenticates the frames of the metalog. Thread-safe. */
#pragma once

#include "common/auth/credentials.h"
#include "common/wire/messages.h"

enum {
    SEALING_KEY_SIZE = 32
};

struct sealing_key {
    uint8_t bytes[SEALING_KEY_SIZE];
};

/* `recovery` is as in struct credentials. */
struct sealing_key sealing_key_of(const char *recovery);
/* The key under a token's lock. Applied to the result, it gives the key again. */
struct sealing_key sealing_spare_key(const struct sealing_key *key, const char *token);
/* What the credentials make of a file's first frame. Only sealing_open tells if that is right. */
struct sealing_key sealing_find_key(const struct credentials *credentials,
                                    const struct metalog_frame *first);
/* Tells keys, and releases, apart. It reveals nothing of the key. */
uint64_t sealing_key_id(const struct sealing_key *key);

/* `frame->end` says where the file ends with this frame, but for `bytes`, which is raised here, and
 * `image_bytes`, which is set if the frame `completes` the file. */
void sealing_seal(const struct sealing_key *key, const struct metalog_content *content,
                  bool completes, struct arena *arena, struct metalog_frame *frame);
/* -E_DAMAGED for another key, or if a bit of the frame has changed; -EPROTONOSUPPORT for a newer
 * release's. */
int sealing_open(const struct sealing_key *key, const struct metalog_frame *frame,
                 struct arena *arena, struct metalog_content *content);
