#include "fuse/client/write/stall.h"

#include "fuse/client/core/core.h"
#include "fuse/client/write/internal.h"

uint64_t stall_age_ms(const struct writer *writer)
{
    if (writer->uploads.failures == 0 || upload_is_starved(writer))
        return 0;
    uint64_t now_ms = clock_ms(), since_ms = now_ms;
    for (const GList *link = writer->buffers.files.head; link; link = link->next) {
        const struct write_buffer *first = ((struct write_file *)link->data)->buffers.head->data;
        if (first->state == BUFFER_UPLOADING)
            since_ms = MIN(since_ms, first->since_ms);
    }
    return now_ms - since_ms;
}
