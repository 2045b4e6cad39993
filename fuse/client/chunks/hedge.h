/* When a read is also asked of another server, and which servers have lately lost such a race. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Of a mount. Starts zeroed. */
struct hedging {
    uint64_t usual_us; /* that a server is silent in a read */
};

/* Of a server. Starts zeroed. */
struct lag {
    uint64_t until_ms; /* it is asked last until then */
    uint32_t strikes;
};

/* The silence after which another server is asked. It grows with what is usual, so a cluster that
 * is evenly slow or busy gets few reads twice. */
uint64_t hedge_patience_ms(const struct hedging *hedging);

void hedge_note_answer(struct hedging *hedging, struct lag *lag, uint64_t waited_ms);
void hedge_note_overtaken(struct lag *lag);
bool hedge_is_lagging(const struct lag *lag);
