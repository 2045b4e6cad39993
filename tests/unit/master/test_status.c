/* What a request for the status sets going. */
#include "master/api/cluster/status.h"
#include "master/chunks/census/chunk_table.h"
#include "tests/unit/master/rig.h"

static uint64_t reviews_asked_by_status(struct rig *rig)
{
    const struct api *api = &rig->master->api;
    uint64_t before = api->cluster->reviews_asked;
    status_build(api, true, &rig->arena, &(struct cluster_status){0});
    return api->cluster->reviews_asked - before;
}

static void with_zones_it_wakes_the_reviewer_only_if_that_has_work(void **state)
{
    struct rig *rig = *state;
    struct census *census = rig->master->api.cluster->census;
    server_put(census, &(struct server_info){1, "a:1", "a", "", .zone = "east"});
    server_put(census, &(struct server_info){2, "b:1", "b", "", .zone = "west"});
    assert_int_equal(census->by_zone.count, 2);
    assert_int_equal(reviews_asked_by_status(rig), 0);

    id_queue_push(&census->to_review, 1);
    assert_int_equal(reviews_asked_by_status(rig), 1);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(with_zones_it_wakes_the_reviewer_only_if_that_has_work),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
