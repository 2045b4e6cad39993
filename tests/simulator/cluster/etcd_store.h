/* The keys of the simulated etcd. */
#pragma once

#include <jansson.h>

json_t *etcd_store_answer(const char *path, const json_t *request); /* at one instant */
