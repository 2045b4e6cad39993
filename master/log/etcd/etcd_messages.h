/* The methods of etcd's API that masters call, and the numbers of their messages' fields, as in
 * etcd's rpc.proto and kv.proto. */
#pragma once

#define ETCD_TXN "/etcdserverpb.KV/Txn"
#define ETCD_COMPACT "/etcdserverpb.KV/Compact"
#define ETCD_STATUS "/etcdserverpb.Maintenance/Status"

enum {
    RESPONSE_HEADER = 1, /* of every response */
    HEADER_MEMBER_ID = 2,
    HEADER_REVISION = 3,

    TXN_COMPARE = 1,
    TXN_SUCCESS = 2,
    TXN_FAILURE = 3,
    TXN_RESPONSE_SUCCEEDED = 2,
    TXN_RESPONSE_RESPONSES = 3,

    COMPARE_RESULT = 1, /* absent: equal */
    COMPARE_TARGET = 2,
    COMPARE_KEY = 3,
    COMPARE_MOD_REVISION = 6,
    COMPARE_VALUE = 7,

    OP_RANGE = 1, /* of RequestOp and ResponseOp */
    OP_PUT = 2,
    OP_DELETE_RANGE = 3,

    OP_KEY = 1, /* of the requests for all three */
    PUT_VALUE = 2,
    RANGE_END = 2, /* also for deleting */
    RANGE_LIMIT = 3,
    RANGE_RESPONSE_KVS = 2,

    KV_KEY = 1,
    KV_MOD_REVISION = 3,
    KV_VALUE = 5,

    COMPACT_REVISION = 1,

    STATUS_RESPONSE_LEADER = 4,
    STATUS_RESPONSE_ERRORS = 8,
};

/* Values of COMPARE_TARGET. */
enum {
    TARGET_MOD = 2,
    TARGET_VALUE = 3
};
