/* The xattrs in the store. common/wire/xattr_rules.h says what operations do to them. */
#pragma once

#include "common/wire/xattr_rules.h"
#include "master/state/apply.h"

const struct xattr_table *xattrs_stored(struct apply *apply);

bool xattrs_are_same(struct apply *apply, const struct attr *inode, const struct attr *other);

/* Makes the xattrs those of `model`, and keeps `xattr_count`. False if they were already. */
bool xattrs_match(struct apply *apply, struct attr *inode, const struct attr *model);
