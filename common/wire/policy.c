#include "common/wire/policy.h"

#include <fnmatch.h>
#include <stdio.h>
#include <string.h>

#include "common/base/mime.h"
#include "common/base/units.h"

static int check_copies(uint64_t copies, struct error *error)
{
    if (copies < 1 || copies > CHAIN_MAX)
        return error_set(error, -EINVAL, "copies=N takes an N from 1 to %d", CHAIN_MAX);
    return 0;
}

static int check_coding(uint64_t data, uint64_t parity, struct error *error)
{
    if (data < POLICY_DATA_MIN || data > POLICY_DATA_MAX || parity < 1 ||
        parity > POLICY_PARITY_MAX)
        return error_set(error, -EINVAL, "ec=K+M takes a K from %d to %d and an M from 1 to %d",
                         POLICY_DATA_MIN, POLICY_DATA_MAX, POLICY_PARITY_MAX);
    return 0;
}

int policy_check(uint32_t policy, struct error *error)
{
    if (policy &
        ~(uint32_t)(POLICY_REDUNDANCY | POLICY_COMPRESS | POLICY_ROWS_MAX << POLICY_ROW_SHIFT))
        return error_set(error, -EINVAL, "the policy %#x has bits that mean nothing", policy);
    if (policy_is_coded(policy))
        return check_coding(policy_data(policy), policy_parity(policy), error);
    return check_copies(policy_copies(policy, 1), error);
}

bool policy_is_coding(uint32_t coding)
{
    return coding == policy_redundancy(coding) && policy_is_coded(coding) &&
           policy_check(coding, NULL) == 0;
}

static bool take_word(const char **text, const char *word)
{
    if (!g_str_has_prefix(*text, word))
        return false;
    *text += strlen(word);
    return true;
}

static bool take_number(const char **text, uint64_t *number)
{
    if (!g_ascii_isdigit(**text))
        return false;
    *number = g_ascii_strtoull(*text, (char **)text, 10);
    return true;
}

int policy_parse(const char *text, uint32_t *policy, struct error *error)
{
    uint64_t first = 0, second = 0;
    const char *rest = text;
    if (take_word(&rest, "copies=") && take_number(&rest, &first) && !*rest) {
        *policy = (uint32_t)first;
        return check_copies(first, error);
    }
    rest = text;
    if (take_word(&rest, "ec=") && take_number(&rest, &first) && take_word(&rest, "+") &&
        take_number(&rest, &second) && !*rest) {
        *policy = (uint32_t)(first * 100 + second);
        return check_coding(first, second, error);
    }
    return error_set(error, -EINVAL, "\"%s\" is not a policy such as copies=3 or ec=6+3", text);
}

struct policy_text policy_format(uint32_t policy, uint64_t default_copies)
{
    struct policy_text out;
    if (policy_is_coded(policy))
        snprintf(out.text, sizeof out.text, "ec=%u+%u", policy_data(policy), policy_parity(policy));
    else
        snprintf(out.text, sizeof out.text, "copies=%u", policy_copies(policy, default_copies));
    return out;
}

int policy_check_pattern(const char *pattern, struct error *error)
{
    if (!*pattern || strlen(pattern) > NAME_LENGTH_MAX)
        return error_set(error, -EINVAL, "a pattern has from 1 to %d bytes", NAME_LENGTH_MAX);
    if (strchr(pattern, '/') && !mime_is_known(pattern))
        return error_set(error, -EINVAL,
                         "a pattern with a slash is a MIME type, and no known extension has one "
                         "that matches \"%s\"; try a name pattern such as '*.ext'",
                         pattern);
    return 0;
}

bool policy_pattern_matches(const char *pattern, const char *name)
{
    return strchr(pattern, '/') ? mime_matches(pattern, name) : fnmatch(pattern, name, 0) == 0;
}

bool policy_names_trash(const char *text)
{
    return g_str_has_prefix(text, "trash=");
}

int policy_parse_trash(const char *text, const char *pattern, struct trash_setting *setting,
                       struct error *error)
{
    static const uint64_t longest_ms = UINT64_C(36500) * 24 * 3600 * 1000;
    const char *value = strchr(text, '=') + 1;
    if (pattern && *pattern)
        return error_set(error, -EINVAL,
                         "a trash time is for a whole directory, not for a pattern");
    *setting = (struct trash_setting){.own = strcmp(value, "inherit") != 0};
    int code = setting->own ? units_parse_duration(value, &setting->ms, error) : 0;
    if (code == 0 && setting->ms > longest_ms)
        return error_set(error, -EINVAL, "a trash time is at most 36500d");
    return code < 0 ? error_wrap(error, code, "trash") : 0;
}
