#include "fuse/client/read/admission.h"

enum {
    LEAST_BYTES = 8 << 20, /* so that a few reads of a slow server do not hold up all others */
    /* A read this short takes no more than its thread does, and does not queue behind long ones. */
    SHORT_BYTES = 32 << 10,
};

void admission_init(struct admission *admission)
{
    pthread_cond_init(&admission->room, NULL);
}

int admission_enter(struct admission *admission, struct core *core, const struct caller *caller,
                    size_t bytes)
{
    size_t most = MAX(core->settings.read_cache / 2, (uint64_t)LEAST_BYTES);
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && bytes > SHORT_BYTES && admission->bytes >= most)
        code = core_wait(core, caller, &admission->room, &checked_ms);
    admission->bytes += code == 0 ? bytes : 0;
    if (checked_ms && admission->bytes < most)
        pthread_cond_signal(&admission->room);
    return code;
}

void admission_leave(struct admission *admission, size_t bytes)
{
    admission->bytes -= bytes;
    if (bytes)
        pthread_cond_signal(&admission->room);
}
