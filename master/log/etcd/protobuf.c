#include "master/log/etcd/protobuf.h"

enum {
    WIRE_VARINT = 0,
    WIRE_FIXED64 = 1,
    WIRE_BYTES = 2,
    WIRE_FIXED32 = 5,
    WIRE_BITS = 3,
    VARINT_MAX = 10,
};

static void insert_varint(GString *message, size_t at, uint64_t number)
{
    uint8_t bytes[VARINT_MAX];
    size_t length = 0;
    for (; number >= 0x80; number >>= 7)
        bytes[length++] = (uint8_t)(number | 0x80);
    bytes[length++] = (uint8_t)number;
    g_string_insert_len(message, (gssize)at, (const char *)bytes, (gssize)length);
}

void protobuf_put_number(GString *message, unsigned field, uint64_t number)
{
    insert_varint(message, message->len, field << WIRE_BITS | WIRE_VARINT);
    insert_varint(message, message->len, number);
}

void protobuf_put_bytes(GString *message, unsigned field, struct bytes bytes)
{
    size_t opened = protobuf_open(message, field);
    insert_varint(message, opened, bytes.length);
    g_string_append_len(message, (const char *)bytes.data, (gssize)bytes.length);
}

size_t protobuf_open(GString *message, unsigned field)
{
    insert_varint(message, message->len, field << WIRE_BITS | WIRE_BYTES);
    return message->len;
}

void protobuf_close(GString *message, size_t opened)
{
    insert_varint(message, opened, message->len - opened);
}

static bool take_bytes(struct bytes *rest, uint64_t length, struct bytes *taken)
{
    if (length > rest->length)
        return false;
    *taken = (struct bytes){rest->data, (size_t)length};
    *rest = (struct bytes){rest->data + length, rest->length - (size_t)length};
    return true;
}

static bool take_varint(struct bytes *rest, uint64_t *number)
{
    *number = 0;
    struct bytes byte;
    for (unsigned i = 0; i < VARINT_MAX && take_bytes(rest, 1, &byte); i++) {
        *number |= (uint64_t)(*byte.data & 0x7f) << (7 * i);
        if (*byte.data < 0x80)
            return true;
    }
    return false;
}

static bool take_value(struct bytes *rest, uint64_t wire, struct protobuf *value)
{
    uint64_t length = wire == WIRE_FIXED64 ? sizeof(uint64_t) : sizeof(uint32_t);
    if (wire == WIRE_VARINT)
        return take_varint(rest, &value->number);
    if (wire == WIRE_BYTES ? !take_varint(rest, &length)
                           : wire != WIRE_FIXED64 && wire != WIRE_FIXED32)
        return false;
    return take_bytes(rest, length, &value->bytes);
}

bool protobuf_next(struct protobuf *message, unsigned field, struct protobuf *value)
{
    const struct protobuf absent = {.malformed = message->malformed};
    while (message->bytes.length > 0) {
        uint64_t tag;
        *value = absent;
        if (!take_varint(&message->bytes, &tag) ||
            !take_value(&message->bytes, tag % (1 << WIRE_BITS), value)) {
            *message->malformed = true;
            break;
        }
        if (tag >> WIRE_BITS == field)
            return true;
    }
    *value = absent;
    return false;
}

struct protobuf protobuf_get(struct protobuf message, unsigned field)
{
    struct protobuf value;
    protobuf_next(&message, field, &value);
    return value;
}
