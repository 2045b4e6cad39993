#include "common/base/metrics.h"

#include <inttypes.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

static const uint32_t bounds_us[HISTOGRAM_BOUNDS] = {
    25,    50,    100,    250,    500,    1000,    2500,    5000,    10000,
    25000, 50000, 100000, 250000, 500000, 1000000, 2500000, 5000000, 10000000};

/* Of /proc/self/stat, counted from the first field after the program's name. */
enum {
    STAT_THREADS = 17,
    STAT_START_TICKS = 19,
    STAT_RESIDENT_PAGES = 21,
};

void histogram_add(struct histogram *histogram, uint64_t duration_us)
{
    size_t bucket = 0;
    while (bucket < HISTOGRAM_BOUNDS && duration_us > bounds_us[bucket])
        bucket++;
    counter_add(&histogram->buckets[bucket], 1);
    counter_add(&histogram->sum_us, duration_us);
}

void metrics_family(struct metrics_page *page, const char *name, const char *help)
{
    const char *type = "gauge";
    if (g_str_has_suffix(name, "_total"))
        type = "counter";
    else if (g_str_has_suffix(name, "_duration_seconds"))
        type = "histogram";
    g_string_append_printf(page->text, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, type);
    page->family = name;
}

struct real_text {
    char text[G_ASCII_DTOSTR_BUF_SIZE];
};

static struct real_text format_real(double value)
{
    struct real_text real;
    g_ascii_formatd(real.text, sizeof real.text, "%.15g", value);
    return real;
}

/* All of a line but its value. `bound` is a bucket's, or NULL. */
static void begin_sample(struct metrics_page *page, const char *suffix, const char *const *labels,
                         const char *bound)
{
    char separator = '{';
    g_string_append(page->text, page->family);
    g_string_append(page->text, suffix);
    for (; labels && labels[0]; labels += 2, separator = ',')
        g_string_append_printf(page->text, "%c%s=\"%s\"", separator, labels[0], labels[1]);
    if (bound)
        g_string_append_printf(page->text, "%cle=\"%s\"", separator, bound);
    g_string_append(page->text, bound || separator == ',' ? "} " : " ");
}

void metrics_sample(struct metrics_page *page, const char *const *labels, uint64_t value)
{
    begin_sample(page, "", labels, NULL);
    g_string_append_printf(page->text, "%" PRIu64 "\n", value);
}

void metrics_sample_real(struct metrics_page *page, const char *const *labels, double value)
{
    begin_sample(page, "", labels, NULL);
    g_string_append_printf(page->text, "%s\n", format_real(value).text);
}

/* The count is the sum of the buckets as they were read, so the two agree under any traffic. */
void metrics_histogram(struct metrics_page *page, const char *const *labels,
                       const struct histogram *histogram)
{
    uint64_t count = 0;
    for (size_t i = 0; i <= HISTOGRAM_BOUNDS; i++) {
        struct real_text bound = {"+Inf"};
        if (i < HISTOGRAM_BOUNDS)
            bound = format_real(bounds_us[i] / 1e6);
        count += counter_get(&histogram->buckets[i]);
        begin_sample(page, "_bucket", labels, bound.text);
        g_string_append_printf(page->text, "%" PRIu64 "\n", count);
    }
    begin_sample(page, "_sum", labels, NULL);
    g_string_append_printf(page->text, "%s\n",
                           format_real((double)counter_get(&histogram->sum_us) / 1e6).text);
    begin_sample(page, "_count", labels, NULL);
    g_string_append_printf(page->text, "%" PRIu64 "\n", count);
}

void metrics_put(struct metrics_page *page, const char *name, const char *help, uint64_t value)
{
    metrics_family(page, name, help);
    metrics_sample(page, NULL, value);
}

void metrics_put_real(struct metrics_page *page, const char *name, const char *help, double value)
{
    metrics_family(page, name, help);
    metrics_sample_real(page, NULL, value);
}

static void put_start_time(struct metrics_page *page, uint64_t ticks_after_boot)
{
    static const char key[] = "\nbtime ";
    g_autofree char *text = NULL;
    const char *boot =
        g_file_get_contents("/proc/stat", &text, NULL, NULL) ? strstr(text, key) : NULL;
    if (boot)
        metrics_put_real(page, "process_start_time_seconds", "When the process started.",
                         g_ascii_strtod(boot + strlen(key), NULL) +
                             (double)ticks_after_boot / (double)sysconf(_SC_CLK_TCK));
}

/* What a sandbox hides of /proc is left out. */
static void put_process_status(struct metrics_page *page)
{
    g_autofree char *text = NULL;
    if (!g_file_get_contents("/proc/self/stat", &text, NULL, NULL) || !strrchr(text, ')'))
        return;
    g_auto(GStrv) fields = g_strsplit(g_strchug(strrchr(text, ')') + 1), " ", 0);
    if (g_strv_length(fields) <= STAT_RESIDENT_PAGES)
        return;
    metrics_put(page, "process_threads", "Threads of the process.",
                g_ascii_strtoull(fields[STAT_THREADS], NULL, 10));
    metrics_put(page, "process_resident_memory_bytes", "Resident memory, mapped files included.",
                g_ascii_strtoull(fields[STAT_RESIDENT_PAGES], NULL, 10) *
                    (uint64_t)sysconf(_SC_PAGESIZE));
    put_start_time(page, g_ascii_strtoull(fields[STAT_START_TICKS], NULL, 10));
}

static void put_descriptors(struct metrics_page *page)
{
    g_autoptr(GDir) folder = g_dir_open("/proc/self/fd", 0, NULL);
    struct rlimit limit;
    if (!folder || getrlimit(RLIMIT_NOFILE, &limit) < 0)
        return;
    uint64_t count = 0;
    while (g_dir_read_name(folder))
        count++;
    metrics_put(page, "process_open_fds", "Open file descriptors.", count);
    metrics_put(page, "process_max_fds", "The limit on open file descriptors.", limit.rlim_cur);
}

void metrics_put_process(struct metrics_page *page, const char *program)
{
    metrics_family(page, "gfsfs_build_info", "Always 1; the labels tell what is running.");
    metrics_sample(page, LABELS("program", program, "version", GFSFS_VERSION), 1);
    struct timespec used;
    if (clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &used) == 0)
        metrics_put_real(page, "process_cpu_seconds_total", "User and system CPU time.",
                         (double)used.tv_sec + (double)used.tv_nsec / 1e9);
    put_process_status(page);
    put_descriptors(page);
}
