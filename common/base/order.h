/* Comparing numbers, for sorts and trees. */
#pragma once

#include <stdint.h>

/* -1, 0 or 1. */
#define ORDER(a, b) (((a) > (b)) - ((a) < (b)))

/* For elements and keys that are, or start with, a uint64_t. */
static inline int order_ids(const void *left, const void *right)
{
    return ORDER(*(const uint64_t *)left, *(const uint64_t *)right);
}

/* The same as a GCompareDataFunc. */
static inline int order_ids_in_tree(const void *left, const void *right, void *unused)
{
    (void)unused;
    return order_ids(left, right);
}
