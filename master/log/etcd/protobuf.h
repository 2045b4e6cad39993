/* The wire format of Protocol Buffers, as far as etcd's messages need it: numbers, bytes, and
 * messages within messages. Fields go by their numbers. */
#pragma once

#include "common/wire/schema.h"

void protobuf_put_number(GString *message, unsigned field, uint64_t number);
void protobuf_put_bytes(GString *message, unsigned field, struct bytes bytes);
/* What is added between the two is the field's content. They nest. */
size_t protobuf_open(GString *message, unsigned field);
void protobuf_close(GString *message, size_t opened);

/* A whole message, or the value of a field. Its bytes stay where they were. */
struct protobuf {
    uint64_t number;
    struct bytes bytes; /* or the fields of a message */
    bool *malformed;    /* is set if reading this, or anything within it, meets nonsense */
};

/* Takes the next value of that field off `message`, and all that comes before it. */
bool protobuf_next(struct protobuf *message, unsigned field, struct protobuf *value);
/* The first value. That of an absent field is 0, and has no bytes. */
struct protobuf protobuf_get(struct protobuf message, unsigned field);
