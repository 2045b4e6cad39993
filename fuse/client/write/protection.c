#include "fuse/client/write/protection.h"

#include "fuse/client/meta/view.h"
#include "fuse/client/write/internal.h"

bool protection_allows_write(const struct node *node, bool appending)
{
    return !(node->attr.flags & (appending ? (uint32_t)ATTR_IMMUTABLE : ATTR_PROTECTED));
}

int protection_admit_write(struct writer *writer, const struct caller *caller,
                           struct write_file *file, bool appending)
{
    uint64_t spell = writer->credits.spell;
    /* A flag is cleared without a recall of credit, so a refusal is always checked. */
    if (file->flags_spell != spell || !protection_allows_write(file->node, appending)) {
        int code = view_refresh(writer->meta, caller, file->node);
        if (code < 0)
            return code;
        file->flags_spell = spell;
    }
    return protection_allows_write(file->node, appending) ? 0 : -EPERM;
}
