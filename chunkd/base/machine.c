#include "chunkd/base/machine.h"

#include <linux/ioprio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/env/clock.h"

enum {
    MEASURE_MS = 500,
    LOW_NICENESS = 10,
    LOWEST_IO_LEVEL = 7,
};

static void measure_cpu(struct machine_meter *meter)
{
    g_autofree char *text = NULL;
    if (!g_file_get_contents("/proc/stat", &text, NULL, NULL) || !g_str_has_prefix(text, "cpu "))
        return;
    /* user, nice, system, idle, iowait, irq, softirq, steal */
    uint64_t busy = 0, all = 0;
    char *next = text + strlen("cpu ");
    for (int column = 0; column < 8; column++) {
        uint64_t ticks = g_ascii_strtoull(next, &next, 10);
        all += ticks;
        busy += column == 3 || column == 4 ? 0 : ticks;
    }
    if (all > meter->all_ticks && busy >= meter->busy_ticks)
        meter->load.cpu =
            MIN(1.0, (double)(busy - meter->busy_ticks) / (double)(all - meter->all_ticks));
    meter->busy_ticks = busy;
    meter->all_ticks = all;
}

static double number_after(const char *text, const char *key)
{
    const char *found = strstr(text, key);
    return found ? g_ascii_strtod(found + strlen(key), NULL) : 0;
}

static double measure_memory(void)
{
    g_autofree char *text = NULL;
    if (!g_file_get_contents("/proc/meminfo", &text, NULL, NULL))
        return 0;
    double total = number_after(text, "MemTotal:");
    return total > 0 ? MAX(0.0, 1 - number_after(text, "MemAvailable:") / total) : 0;
}

/* `*before` is the total at the last measurement, and is brought up to date. */
static uint64_t rate_of(uint64_t total, uint64_t *before, uint64_t elapsed_ms)
{
    uint64_t rate = elapsed_ms ? (total - *before) * 1000 / elapsed_ms : 0;
    *before = total;
    return rate;
}

static void measure_traffic(struct machine_meter *meter, const struct chunkd_traffic *traffic,
                            uint64_t elapsed_ms)
{
    struct server_load *load = &meter->load;
    load->read_rate = rate_of(counter_get(&traffic->read), &meter->read, elapsed_ms);
    load->write_rate = rate_of(counter_get(&traffic->written), &meter->written, elapsed_ms);
    load->job_rate = rate_of(counter_get(&traffic->fetched), &meter->fetched, elapsed_ms);
    uint64_t moved = meter->read + meter->written + meter->fetched +
                     counter_get(&traffic->forwarded) + counter_get(&traffic->relayed);
    load->network_rate = rate_of(moved, &meter->moved, elapsed_ms);
}

struct server_load machine_measure(struct machine_meter *meter,
                                   const struct chunkd_traffic *traffic)
{
    uint64_t now_ms = clock_ms();
    if (meter->at_ms && now_ms - meter->at_ms < MEASURE_MS)
        return meter->load;
    measure_cpu(meter);
    meter->load.memory = measure_memory();
    double average;
    if (getloadavg(&average, 1) == 1)
        meter->load.load = average / g_get_num_processors();
    measure_traffic(meter, traffic, meter->at_ms ? now_ms - meter->at_ms : 0);
    meter->at_ms = now_ms;
    return meter->load;
}

/* On Linux, both calls apply to one thread. Where they are forbidden, the priority stays. */
void machine_lower_priority(void)
{
    setpriority(PRIO_PROCESS, (id_t)gettid(), LOW_NICENESS);
    syscall(SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0,
            IOPRIO_PRIO_VALUE(IOPRIO_CLASS_BE, LOWEST_IO_LEVEL));
}
