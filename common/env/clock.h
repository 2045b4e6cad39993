/* Time, randomness and timed waits. */
#pragma once

#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <time.h>

/* Never goes back, and runs on while the machine is suspended, so it can time a lease. */
uint64_t clock_ms(void);
/* Stands still while the machine is suspended, as the timeouts of the kernel's caches do. */
uint64_t clock_awake_ms(void);
/* When a lease that was asked for at `sent_ms` can be trusted no more. The clock of whoever granted
 * it may run up to 5% faster than ours. */
uint64_t clock_lease_end_ms(uint64_t sent_ms, uint64_t lease_ms);
/* For showing and for the times of files. It may be set to anything at any moment, so nothing may
 * be destroyed or ended by it: see master/store/cluster_time.h. */
struct timespec clock_wall(void);
uint64_t clock_to_ms(struct timespec time); /* 0 before 1970 */
struct timespec clock_from_ms(uint64_t ms);
int clock_compare(struct timespec a, struct timespec b);

/* Waits on `cond` until it is signalled or clock_ms reaches `until_ms`; false in the second case.
 */
bool clock_wait_until(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t until_ms);
bool clock_wait_us(pthread_cond_t *cond, pthread_mutex_t *mutex, uint64_t wait_us); /* likewise */

uint64_t random_id(void); /* from the kernel; never 0 */
