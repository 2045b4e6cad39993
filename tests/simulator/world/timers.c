/* A binary heap that starts at index 1. */
#include "tests/simulator/world/timers.h"

#include <glib.h>

static struct timer **heap;
static size_t count, room;

static void put(struct timer *timer, size_t place)
{
    heap[place] = timer;
    timer->place = place;
}

static void settle(struct timer *timer, size_t place)
{
    for (; place > 1 && heap[place / 2]->due > timer->due; place /= 2)
        put(heap[place / 2], place);
    for (size_t child; (child = 2 * place) <= count; place = child) {
        child += child < count && heap[child + 1]->due < heap[child]->due;
        if (heap[child]->due >= timer->due)
            break;
        put(heap[child], place);
    }
    put(timer, place);
}

void timer_set(struct timer *timer, uint64_t due)
{
    if (count + 1 >= room)
        heap = g_renew(struct timer *, heap, room = 2 * room + 64);
    timer->due = due;
    settle(timer, timer->place ? timer->place : ++count);
}

void timer_cancel(struct timer *timer)
{
    if (!timer->place)
        return;
    struct timer *last = heap[count--];
    if (last != timer)
        settle(last, timer->place);
    timer->place = 0;
}

struct timer *timers_first(void)
{
    return count ? heap[1] : NULL;
}
