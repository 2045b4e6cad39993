#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <string.h>

#include <cmocka.h>

#include "common/wire/policy_words.h"

static int edit(const char *words, struct policy_spec *spec, struct arena *arena,
                struct error *error)
{
    int code = policy_words_apply(words, spec, arena, error);
    return code ? code : policy_words_check(spec, 3, error);
}

static void each_word_changes_its_own_aspect(void **state)
{
    (void)state;
    static const char *const steps[][3] = {
        {"on=ssd", "copies=3 on=ssd"},
        {"after=30d on=hdd  ec=6+3", "copies=3 on=ssd after=30d ec=6+3 on=hdd", "ec=6+3 on=hdd"},
        {"after=1h copies=2", "copies=3 on=ssd after=1h copies=2", "copies=2 on=ssd"},
        {"lag=1m on=any@a,ssd@b copies=4", "copies=4 on=@a,ssd@b lag=1m after=1h copies=2",
         "copies=2 on=@a,ssd@b lag=1m"},
        {"on=hdd after=2h", "copies=4 on=hdd after=2h copies=2", "copies=2 on=hdd"},
        {"on=any,any after=never", "copies=4"},
    };
    SCOPED_ARENA(arena);
    struct policy_spec spec = {0};
    for (size_t i = 0; i < G_N_ELEMENTS(steps); i++) {
        assert_int_equal(edit(steps[i][0], &spec, &arena, NULL), 0);
        assert_string_equal(policy_words_format(&spec, 3, &arena), steps[i][1]);
        const struct policy_spec cold = policy_words_cold(&spec, &arena);
        assert_string_equal(policy_words_format(&cold, 3, &arena), steps[i][steps[i][2] ? 2 : 1]);
    }
}

static void bad_words_are_refused_with_the_cause(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {" ", "is not a policy"},
        {"tier=ssd", "is not a policy"},
        {"copies=2 ec=2+1", "only one of"},
        {"on=", "takes places"},
        {"on=ssd,", "is not a label"},
        {"on=s/d", "is not a label"},
        {"on=ssd@", "one zone"},
        {"on=@a@b", "one zone"},
        {"on=a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a,a", "at most 23"},
        {"on=ssd,hdd", "names 2 places, and copies=3 has 3"},
        {"on=ssd lag=1m", "needs zones"},
        {"on=@a lag=10ms", "from 1s"},
        {"after=30d", "must be followed"},
        {"after=0 on=hdd", "1s or more"},
        {"after=1M on=hdd", "30d for a month"},
        {"after=soon on=hdd", "after=soon"},
        {"after=1d after=2d on=hdd", "only one after="},
        {"after=never on=hdd", "nothing may follow"},
        {"after=1d ec=1+1", "takes a K"},
        {"on=@a after=1d lag=1m", "must come before"},
        {"on=a,b,c after=1d ec=2+2", "after=1d: on=a,b,c names 3 places"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        SCOPED_ARENA(arena);
        struct error error = {0};
        assert_int_equal(edit(cases[i][0], &(struct policy_spec){0}, &arena, &error), -EINVAL);
        if (!strstr(error.message, cases[i][1]))
            fail_msg("%s: %s", cases[i][0], error.message);
    }
}

static void a_stripe_that_needs_one_of_its_zones_is_noticed(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        {"ec=4+2 on=@a,@b", "zone a would lose data: it gets 3 of the 6 fragments, and only 2"},
        {"ec=3+3 on=any,ssd@b,hdd@b", "zone b would lose data: it gets 4 of the 6"},
        {"copies=2 on=@a,@b after=1d ec=4+2", "zone a"},
        {"ec=4+2 on=@a,@b,@c"},
        {"ec=2+2 on=@a,@b"},
        {"ec=4+2 on=@a"},
        {"on=@a,@a,@b"},
        {"ec=4+2"},
    };
    for (size_t i = 0; i < G_N_ELEMENTS(cases); i++) {
        SCOPED_ARENA(arena);
        struct policy_spec spec = {0};
        struct error error = {0};
        assert_int_equal(edit(cases[i][0], &spec, &arena, NULL), 0);
        assert_int_equal(policy_words_check_spread(&spec, &error), cases[i][1] ? -EDOM : 0);
        assert_true(!cases[i][1] || strstr(error.message, cases[i][1]));
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(each_word_changes_its_own_aspect),
        cmocka_unit_test(bad_words_are_refused_with_the_cause),
        cmocka_unit_test(a_stripe_that_needs_one_of_its_zones_is_noticed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
