/* The rows of the master's option table that concern several masters. */
#pragma once

#include "common/base/options.h"

struct etcd_settings {
    const char *urls; /* NULL for a single master */
    const char *prefix;
    const char *ca, *cert, *key;
};

struct replication_settings {
    struct etcd_settings etcd;
    const char *advertise;
    const char *credentials;
    uint64_t lease_ms;
    uint64_t log_size;
    bool compaction;
};

/* For a `struct replication_settings replication` in the settings struct `type`. */
// clang-format off
#define REPLICATION_OPTIONS(type) \
    {"etcd", OPTION_TEXT, offsetof(type, replication.etcd.urls), NULL, \
     .help = "be one of several masters, with these etcd members", .value = "URL,..."}, \
    {"credentials", OPTION_TEXT, offsetof(type, replication.credentials), NULL, \
     .help = "a server's, for joining with an empty store; the first admin's, for --recover", \
     .value = "FILE"}, \
    {"etcd_prefix", OPTION_TEXT, offsetof(type, replication.etcd.prefix), "/gfsfs", \
     .help = "what the cluster's keys in etcd start with", .value = "PREFIX"}, \
    {"etcd_ca", OPTION_TEXT, offsetof(type, replication.etcd.ca), NULL, \
     .help = "the CA of etcd's certificates, if it is not one of the system's", .value = "FILE"}, \
    {"etcd_cert", OPTION_TEXT, offsetof(type, replication.etcd.cert), NULL, \
     .help = "the client certificate for etcd", .value = "FILE"}, \
    {"etcd_key", OPTION_TEXT, offsetof(type, replication.etcd.key), NULL, \
     .help = "its private key", .value = "FILE"}, \
    {"etcd_log_size", OPTION_SIZE, offsetof(type, replication.log_size), "4MiB", \
     .help = "the changes kept in etcd; up to 16 times this for a standby that is catching up", \
     .min = 16 << 10, .max = 64 << 20}, \
    {"etcd_compaction", OPTION_BOOL, offsetof(type, replication.compaction), "true", \
     .help = "discard etcd's old revisions, which other users of that etcd lose too"}, \
    {"leader_lease", OPTION_DURATION, offsetof(type, replication.lease_ms), "2s", \
     .help = "how long a leader may be silent before a standby takes over", \
     .min = 250, .max = 60000}, \
    {"advertise", OPTION_TEXT, offsetof(type, replication.advertise), NULL, \
     .help = "where others reach this master, if not at `listen`", .value = "HOST:PORT"}
// clang-format on
