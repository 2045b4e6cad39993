#include "fuse/client/write/unnamed.h"

#include "fuse/client/write/internal.h"

int unnamed_check_whole(struct writer *writer, const struct caller *caller, struct node *node)
{
    struct write_file *file = file_of(writer, node);
    if (!file || !(node->attr.flags & ATTR_UNNAMED))
        return 0;
    int code = file_commit(writer, caller, file_ref(file));
    if (code == 0)
        code = file->data_error;
    file_unref(writer, file);
    return code;
}
