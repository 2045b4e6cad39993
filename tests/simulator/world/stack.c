/* swapcontext makes a system call at each switch, so it only starts a stack, and _longjmp does the
 * rest. The fortified _longjmp refuses to change stacks. */
#undef _FORTIFY_SOURCE
#include "tests/simulator/world/stack.h"

#include <glib.h>
#include <setjmp.h>
#include <sys/mman.h>
#include <ucontext.h>

#include "common/base/error.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_UNPOISON_MEMORY_REGION(...) ((void)0)
#define __sanitizer_start_switch_fiber(...) ((void)0)
#define __sanitizer_finish_switch_fiber(...) ((void)0)
#endif

enum {
    STACK_SIZE = 1 << 20, /* as a connection's thread has */
    GUARD_SIZE = 64 << 10,
};

struct stack {
    char *memory;
    size_t size;
    void (*body)(void); /* NULL once it has started */
    jmp_buf registers;
    struct stack *next_spare;
};

static struct stack scheduler, *spares, *starting;

void *__real_mmap64(void *, size_t, int, int, int, off_t);

struct stack *stack_new(void (*body)(void))
{
    struct stack *stack = spares;
    if (stack) {
        spares = stack->next_spare;
    } else {
        char *memory = __real_mmap64(NULL, GUARD_SIZE + STACK_SIZE, PROT_READ | PROT_WRITE,
                                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        INVARIANT(memory != MAP_FAILED && mprotect(memory, GUARD_SIZE, PROT_NONE) == 0);
        stack = g_new0(struct stack, 1);
        stack->memory = memory + GUARD_SIZE;
        stack->size = STACK_SIZE;
    }
    stack->body = body;
    return stack;
}

void stack_free(struct stack *stack)
{
    ASAN_UNPOISON_MEMORY_REGION(stack->memory, stack->size);
    stack->next_spare = spares;
    spares = stack;
}

static void begin(void)
{
    __sanitizer_finish_switch_fiber(NULL, (const void **)&scheduler.memory, &scheduler.size);
    void (*body)(void) = starting->body;
    starting->body = NULL;
    body();
}

static void start(struct stack *stack)
{
    static ucontext_t context; /* ASan would never clear its mark on a frame that does not return */
    INVARIANT(getcontext(&context) == 0);
    context.uc_stack = (stack_t){.ss_sp = stack->memory, .ss_size = stack->size};
    context.uc_link = NULL;
    makecontext(&context, begin, 0);
    starting = stack;
    setcontext(&context);
}

static void change(struct stack *from, struct stack *to)
{
    if (_setjmp(from->registers) == 0) {
        __sanitizer_start_switch_fiber(NULL, to->memory, to->size);
        if (to->body)
            start(to);
        _longjmp(to->registers, 1);
    }
    __sanitizer_finish_switch_fiber(NULL, NULL, NULL);
}

void stack_enter(struct stack *stack)
{
    change(&scheduler, stack);
}

void stack_leave(struct stack *stack)
{
    change(stack, &scheduler);
}
