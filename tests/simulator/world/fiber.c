#include "tests/simulator/world/fiber.h"

#include <errno.h>
#include <execinfo.h>
#include <stdio.h>

#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/node.h"
#include "tests/simulator/world/stack.h"
#include "tests/simulator/world/stalls.h"
#include "tests/simulator/world/timers.h"
#include "tests/simulator/world/trace.h"

struct fiber {
    struct timer timer; /* first, so that it leads back here */
    struct node *node;
    uint64_t birth;
    GList link; /* in the node's list */
    struct stack *stack;
    void (*body)(void *);
    void *argument;
    struct waiters *among;
    struct fiber *next, *previous;
    bool timed_out, ended;
    bool is_thread, has_lost_call;
    jmp_buf *call;
    void *frames[16]; /* where it waits; noted only for a run that prints stacks */
    int frame_count;
};

static struct {
    struct fiber *current;
    GPtrArray *ready;
    double yield_chance, stall_chance;
    bool notes_frames;
} scheduler;

struct fiber *fiber_current(void)
{
    return scheduler.current;
}

struct node *fiber_node(const struct fiber *fiber)
{
    return fiber->node;
}

uint64_t fiber_birth(const struct fiber *fiber)
{
    return fiber->birth;
}

static void enlist(struct fiber *fiber, struct waiters *waiters)
{
    fiber->among = waiters;
    fiber->next = NULL;
    fiber->previous = waiters->last;
    *(waiters->last ? &waiters->last->next : &waiters->first) = fiber;
    waiters->last = fiber;
}

static void stop_waiting(struct fiber *fiber)
{
    struct waiters *waiters = g_steal_pointer(&fiber->among);
    if (waiters) {
        *(fiber->previous ? &fiber->previous->next : &waiters->first) = fiber->next;
        *(fiber->next ? &fiber->next->previous : &waiters->last) = fiber->previous;
    }
    timer_cancel(&fiber->timer);
}

static void wake(struct fiber *fiber)
{
    stop_waiting(fiber);
    g_ptr_array_add(scheduler.ready, fiber);
}

static void run_body(void)
{
    struct fiber *fiber = scheduler.current;
    fiber->body(fiber->argument);
    fiber->ended = true;
    stack_leave(fiber->stack);
}

struct fiber *fiber_start(struct node *node, void (*body)(void *), void *argument)
{
    struct fiber *fiber = g_new(struct fiber, 1);
    *fiber = (struct fiber){.node = node,
                            .birth = now(),
                            .link.data = fiber,
                            .stack = stack_new(run_body),
                            .body = body,
                            .argument = argument};
    g_queue_push_tail_link(&node->fibers, &fiber->link);
    if (!scheduler.ready)
        scheduler.ready = g_ptr_array_new();
    wake(fiber);
    return fiber;
}

static void fiber_free(struct fiber *fiber)
{
    stop_waiting(fiber);
    g_queue_unlink(&fiber->node->fibers, &fiber->link);
    stack_free(fiber->stack);
    g_free(fiber);
}

bool fiber_wait(struct waiters *waiters, uint64_t until)
{
    struct fiber *fiber = scheduler.current;
    if (waiters)
        enlist(fiber, waiters);
    timer_set(&fiber->timer, until);
    fiber->timed_out = false;
    int own_errno = errno;
    if (scheduler.notes_frames)
        fiber->frame_count = backtrace(fiber->frames, G_N_ELEMENTS(fiber->frames));
    stack_leave(fiber->stack);
    if (fiber->has_lost_call) {
        fiber->has_lost_call = false;
        _longjmp(*fiber->call, 1);
    }
    errno = own_errno;
    return !fiber->timed_out;
}

void fiber_wake_one(struct waiters *waiters)
{
    if (waiters->first)
        wake(dice_chance(0.75) ? waiters->first : waiters->last);
}

void fiber_wake_all(struct waiters *waiters)
{
    while (waiters->first)
        wake(waiters->first);
}

void fiber_sleep(uint64_t duration)
{
    fiber_wait(NULL, now() + duration);
}

void fiber_hurry(struct fiber *fiber, uint64_t until)
{
    if (timer_is_set(&fiber->timer) && until < fiber->timer.due)
        timer_set(&fiber->timer, until);
}

void fiber_preempt(void)
{
    if (!dice_chance(scheduler.yield_chance))
        return;
    uint64_t stall = dice_chance(scheduler.stall_chance) ? dice_spread(20 * US, 20 * MS) : 0;
    uint64_t from = now();
    if (stall)
        stalls_note(from, from + stall);
    fiber_wait(NULL, from + stall);
}

static void end_fiber(struct fiber *fiber)
{
    fiber->ended = true;
    if (fiber != scheduler.current) {
        g_ptr_array_remove_fast(scheduler.ready, fiber);
        fiber_free(fiber);
    }
}

void fibers_kill(struct node *node)
{
    for (GList *link = node->fibers.head, *next; link; link = next) {
        next = link->next;
        end_fiber(link->data);
    }
}

void fiber_start_thread(struct node *node, void (*body)(void *), void *argument)
{
    fiber_start(node, body, argument)->is_thread = true;
}

void fiber_set_call(jmp_buf *call)
{
    scheduler.current->call = call;
}

jmp_buf *fiber_call(void)
{
    return scheduler.current->call;
}

void fibers_kill_threads(struct node *node)
{
    for (GList *link = node->fibers.head, *next; link; link = next) {
        struct fiber *fiber = link->data;
        next = link->next;
        if (fiber->is_thread) {
            end_fiber(fiber);
        } else if (fiber->call) {
            fiber->has_lost_call = true;
            g_ptr_array_remove_fast(scheduler.ready, fiber);
            wake(fiber);
        }
    }
}

void fibers_note_stacks(void)
{
    scheduler.notes_frames = true;
}

void fibers_print_stacks(struct node *node)
{
    for (GList *link = node->fibers.head; link && scheduler.notes_frames; link = link->next) {
        const struct fiber *fiber = link->data;
        printf("A thread of %s waits in", node->name);
        for (int i = 1; i < fiber->frame_count; i++)
            printf(" @%p", fiber->frames[i]);
        putchar('\n');
    }
}

static struct fiber *choose(void)
{
    GPtrArray *ready = scheduler.ready;
    now_reach(ready->len ? now() + US : timers_first()->due);
    uint64_t time = now();
    for (struct timer *timer; (timer = timers_first()) && timer->due <= time;) {
        ((struct fiber *)timer)->timed_out = true;
        wake((struct fiber *)timer);
    }
    trace_hash(time + ready->len);
    return g_ptr_array_steal_index_fast(ready, (guint)dice_below(ready->len));
}

void fibers_run(void)
{
    scheduler.yield_chance = (double)knob_number("preempt_percent", "0|2|10|30") / 100;
    scheduler.stall_chance = (double)knob_number("stall_percent", "0|1|5") / 100;
    for (;;) {
        struct fiber *fiber = choose();
        if (fiber->node->pauses) {
            enlist(fiber, &fiber->node->paused);
            continue;
        }
        scheduler.current = fiber;
        stack_enter(fiber->stack);
        scheduler.current = NULL;
        if (fiber->ended)
            fiber_free(fiber);
    }
}
