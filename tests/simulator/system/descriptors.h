/* The open files of the caller's process. */
#pragma once

#include <sys/stat.h>

#include "tests/simulator/world/drive.h"

int descriptor_new(struct inode *inode, int flags);
/* A descriptor that is not open fails the run, since the product never means to use one. */
struct descriptor *descriptor_get(int fd);
void inode_describe(const struct inode *inode, struct stat *status);
