#include "fuse/client/write/credit.h"

#include <sys/stat.h>

#include "common/wire/accounts.h"
#include "common/wire/attr_rules.h"
#include "common/wire/geometry.h"
#include "common/wire/policy.h"
#include "fuse/client/core/core.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/internal.h"

enum {
    QUOTAS_KEPT = 4096
};

/* The master holds at least `free` + `spent` for us, less what commits have already taken. */
struct account {
    uint64_t number;
    uint64_t free, spent;
    uint64_t level; /* `free` after the latest grant */
    bool refused;   /* it lacked room, and has not paid for a write since */

    bool recalled;            /* to be released once nothing is spent */
    uint64_t behind_position; /* and the queue has got here: see credit_same_quotas */
    bool releasing;           /* the request is on its way */
    uint64_t released_at;     /* the log position of the latest release */
    /* A grant that arrived while `releasing`. It may be void:
     *   1. The master makes the grant.
     *   2. It applies our release, which takes back all that we hold.
     *   3. The grant arrives, and then the answer to the release.
     * So it counts only if its log position is after that of the release. */
    uint64_t late_bytes, late_position;
};

struct quota {
    uint64_t number, as_of;
    size_t count;
    struct account_grant accounts[];
};

void credit_init(struct writer *writer)
{
    struct credits *credits = &writer->credits;
    credits->accounts = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    credits->quotas = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    pthread_cond_init(&credits->released, NULL);
}

void credit_free(struct writer *writer)
{
    g_hash_table_destroy(writer->credits.quotas);
    g_hash_table_destroy(writer->credits.accounts);
}

static struct account *account_of(struct writer *writer, uint64_t number)
{
    struct account *account = g_hash_table_lookup(writer->credits.accounts, &number);
    if (!account) {
        account = g_new0(struct account, 1);
        account->number = number;
        g_hash_table_add(writer->credits.accounts, account);
    }
    return account;
}

struct accounts {
    const struct account_grant *items;
    size_t count;
    bool known; /* else it has only the cluster's */
    uint32_t uid, gid;
};

/* The items may be those of another owner's inode. */
static struct account *account_at(struct writer *writer, const struct accounts *over, size_t index)
{
    return account_of(writer, account_for(over->items[index].account, over->uid, over->gid));
}

/* Valid until the mutex is dropped. */
static struct accounts accounts_over(struct writer *writer, const struct attr *attr)
{
    static const struct account_grant cluster = {.account = ACCOUNT_CLUSTER};
    uint64_t redrawn = writer->credits.terms.redrawn;
    if (attr->quota_as_of < redrawn)
        return (struct accounts){&cluster, 1, .known = false};
    const struct quota *quota =
        attr->quota ? g_hash_table_lookup(writer->credits.quotas, &attr->quota) : NULL;
    if (quota && quota->as_of >= redrawn)
        return (struct accounts){quota->accounts, quota->count, true, attr->uid, attr->gid};
    return (struct accounts){&cluster, 1, .known = !attr->quota};
}

/* Releasing */

static bool is_ready(const struct writer *writer, const struct account *account)
{
    return account->recalled && !account->spent &&
           pending_done(writer->meta) >= account->behind_position;
}

static void list_ready(struct writer *writer, struct arena *arena, struct op_credit *op)
{
    GHashTableIter iterator;
    void *key;
    g_hash_table_iter_init(&iterator, writer->credits.accounts);
    while (g_hash_table_iter_next(&iterator, &key, NULL))
        if (is_ready(writer, key))
            *ARENA_PUSH(arena, op->release) = ((struct account *)key)->number;
}

/* False if it must be tried again. */
static bool send_release(struct writer *writer, const struct caller *caller,
                         struct op_credit *release, struct arena *arena)
{
    for (size_t i = 0; i < release->release_count; i++) {
        struct account *account = account_of(writer, release->release[i]);
        account->free = account->level = 0;
        account->recalled = false;
        account->releasing = true;
        writer->credits.spell_over |= account->number == ACCOUNT_CLUSTER;
    }
    struct change change = {.ops = &(struct op){.credit = release},
                            .ops_count = 1,
                            .session = session_id(writer->session)};
    int code = change_send(writer->session, caller, &change, arena);
    const struct credit_grant *done = code == 0 ? change.reply.results[0].credit : NULL;
    bool current = change.session == session_id(writer->session);
    for (size_t i = 0; i < release->release_count; i++) {
        struct account *account = account_of(writer, release->release[i]);
        if (current && done)
            account->released_at = done->position;
        if (!current || (done && account->late_position > done->position))
            account->level = account->free += account->late_bytes;
        account->recalled |= current && !done;
        account->late_bytes = account->late_position = 0;
        account->releasing = false;
    }
    pthread_cond_broadcast(&writer->credits.released);
    return done || !current;
}

static void release_job(void *context, const struct caller *caller, void *unused)
{
    struct writer *writer = context;
    (void)unused;
    struct backoff backoff = {0};
    while (session_id(writer->session) && !core_is_stopping(writer->core)) {
        SCOPED_ARENA(arena);
        struct op_credit release = {0};
        list_ready(writer, &arena, &release);
        if (!release.release_count)
            break;
        if (!send_release(writer, caller, &release, &arena))
            core_pause(writer->core, caller, &backoff, 0);
    }
    writer->credits.releasing = false;
}

void credit_advance(struct writer *writer)
{
    SCOPED_ARENA(arena);
    struct op_credit release = {0};
    if (writer->credits.releasing || !session_id(writer->session) || core_is_stopping(writer->core))
        return;
    list_ready(writer, &arena, &release);
    writer->credits.releasing = release.release_count > 0;
    if (writer->credits.releasing)
        jobs_run(writer->core, JOB_CHORE, release_job, writer, NULL);
}

void writer_recall_credit(struct writer *writer, uint64_t number)
{
    struct account *account = account_of(writer, number);
    account->recalled = true;
    buffers_hurry(writer);
    account->behind_position = pending_last(writer->meta);
    credit_advance(writer);
}

/* Grants */

static void learn_quota(struct writer *writer, uint64_t ino, const struct credit_grant *grant)
{
    struct node *node = ino ? node_find(writer->meta, ino) : NULL;
    if (node) {
        node->attr.quota = grant->quota;
        node->attr.quota_as_of = grant->position;
    }
}

/* Without a lease we have not heard that another mount has given the file to another owner. */
static void learn_owner(struct writer *writer, uint64_t ino, const struct credit_grant *grant)
{
    struct node *node = grant->quota & QUOTA_BY_OWNER ? node_find(writer->meta, ino) : NULL;
    if (node && !node_is_current(writer->meta, node) && node->attr.quota_as_of <= grant->position) {
        node->attr.uid = grant->uid;
        node->attr.gid = grant->gid;
    }
}

static void learn_accounts(struct writer *writer, const struct credit_grant *grant)
{
    GHashTable *quotas = writer->credits.quotas;
    const struct quota *old = g_hash_table_lookup(quotas, &grant->quota);
    if (!grant->quota || (old && old->as_of > grant->position))
        return;
    if (g_hash_table_size(quotas) >= QUOTAS_KEPT)
        g_hash_table_remove_all(quotas);
    struct quota *quota =
        g_malloc(sizeof *quota + grant->accounts_count * sizeof(struct account_grant));
    *quota = (struct quota){grant->quota, grant->position, grant->accounts_count};
    for (size_t i = 0; i < grant->accounts_count; i++)
        quota->accounts[i] = grant->accounts[i];
    g_hash_table_replace(quotas, quota, quota);
}

static void take_grant(struct writer *writer, uint64_t ino, const struct credit_grant *grant)
{
    struct credits *credits = &writer->credits;
    if (grant->position >= credits->terms_as_of) {
        credits->terms = grant->terms;
        credits->terms.contested = NULL;
        credits->terms_as_of = grant->position;
    }
    learn_accounts(writer, grant);
    learn_owner(writer, ino, grant);
    learn_quota(writer, ino, grant);
    learn_quota(writer, grant->directory, grant);
    for (size_t i = 0; i < grant->accounts_count; i++) {
        struct account *account = account_of(writer, grant->accounts[i].account);
        uint64_t bytes = grant->accounts[i].bytes;
        if (!account->releasing && grant->position > account->released_at) {
            account->level = account->free += bytes;
        } else if (account->releasing && bytes && grant->position > account->late_position) {
            account->late_bytes = bytes;
            account->late_position = grant->position;
        }
    }
}

void credit_open_session(struct writer *writer, const struct credit_grant *grant)
{
    writer->credits.known = true;
    writer->credits.used = grant != NULL;
    if (grant)
        take_grant(writer, 0, grant);
    writer->credits.spell_over |= account_of(writer, ACCOUNT_CLUSTER)->free == 0;
    credit_advance(writer);
}

int credit_await_terms(struct writer *writer, const struct caller *caller)
{
    return writer->credits.known ? 0 : session_await(writer->session, caller);
}

/* Bytes that were paid for go out under the next session. No write is accepted behind them, since
 * their commits may now have to wait for credit, and ours among it. */
void credit_end_session(struct writer *writer)
{
    GHashTableIter iterator;
    void *key;
    g_hash_table_iter_init(&iterator, writer->credits.accounts);
    while (g_hash_table_iter_next(&iterator, &key, NULL)) {
        struct account *account = key;
        *account = (struct account){.number = account->number,
                                    .spent = account->spent,
                                    .recalled = account->spent > 0,
                                    .releasing = account->releasing};
    }
    writer->credits.spell_over = true;
    writer->credits.terms_as_of = 0;
    g_hash_table_remove_all(writer->credits.quotas);
    pthread_cond_broadcast(&writer->credits.released);
}

static bool is_low(struct writer *writer, const struct attr *attr)
{
    const struct accounts over = accounts_over(writer, attr);
    bool low = !over.known;
    for (size_t i = 0; i < over.count; i++) {
        const struct account *account = account_at(writer, &over, i);
        if (account->recalled || account->releasing)
            return false;
        low = low || account->refused || account->free <= account->level - account->level / 4;
    }
    return low;
}

bool credit_begin_renewal(struct writer *writer, const struct op *ops, size_t count,
                          struct op_credit *renewal)
{
    struct credits *credits = &writer->credits;
    for (size_t i = count; credits->used && !credits->renewing && i > 0; i--) {
        const struct op *op = &ops[i - 1];
        bool creates = op->create && S_ISREG(op->create->mode);
        const struct node *node = op->commit ? node_find(writer->meta, op->commit->ino)
                                  : creates  ? node_find(writer->meta, op->create->parent)
                                             : NULL;
        if (!node)
            continue;
        const struct attr attr =
            creates ? attr_for_create(&node->attr, op->create, 0, op->time) : node->attr;
        if (!is_low(writer, &attr))
            continue;
        *renewal = (struct op_credit){.ino = creates ? op->create->ino : node->ino};
        credits->renewing = true;
        return true;
    }
    return false;
}

void credit_end_renewal(struct writer *writer, const struct op_credit *renewal,
                        const struct credit_grant *grant)
{
    writer->credits.renewing = false;
    if (grant)
        take_grant(writer, renewal->ino, grant);
}

/* Paying */

/* In the cluster's account, whose bytes pay for the default number of copies. Fewer cost the same,
 * since the master counts the room of shorter chains once hosts are full. The chunk is not known
 * yet, so the format with the smaller slices counts. */
static uint64_t cost_of_append(const struct writer *writer, const struct node *node, size_t length)
{
    const struct credit_terms *terms = &writer->credits.terms;
    uint64_t copies = MIN(policy_copies(node->attr.policy, terms->copies), terms->hosts);
    uint64_t bytes = (uint64_t)geometry_slices(geometry_of_format(1), length) * DISK_BLOCK;
    return MAX(bytes, bytes * copies / MAX(terms->copies, 1));
}

struct bill {
    const struct node *node;
    uint64_t offset;
    size_t length;
    bool inside;
    bool asked; /* a grant has just been made for it: that is spent even if it has been recalled */
};

/* A write may end one buffer and begin the next. */
static uint64_t due(const struct writer *writer, const struct bill *bill,
                    const struct account_grant *account)
{
    return account->account == ACCOUNT_CLUSTER
               ? cost_of_append(writer, bill->node, bill->length + SLICE_PAYLOAD)
               : bill->length;
}

enum standing {
    CAN_PAY,
    OVER_QUOTA,
    MUST_ASK,
    MUST_WAIT, /* for a release */
};

static enum standing standing_of(struct writer *writer, const struct bill *bill,
                                 const struct accounts *over)
{
    enum standing worst = over->known ? CAN_PAY : MUST_ASK;
    for (size_t i = 0; i < over->count; i++) {
        const struct account *account = account_at(writer, over, i);
        if (account->releasing || (account->recalled && !bill->asked))
            return MUST_WAIT;
        if (account->free < due(writer, bill, &over->items[i]))
            worst = MAX(worst,
                        account->refused && (bill->asked || bill->inside) ? OVER_QUOTA : MUST_ASK);
    }
    return worst;
}

static void spend(struct writer *writer, const struct bill *bill, const struct accounts *over,
                  size_t count, struct payment *payment)
{
    *payment = (struct payment){g_new(struct account_grant, count), count};
    for (size_t i = 0; i < count; i++) {
        struct account *account = account_at(writer, over, i);
        payment->parts[i] =
            (struct account_grant){account->number, due(writer, bill, &over->items[i])};
        account->free -= payment->parts[i].bytes;
        account->spent += payment->parts[i].bytes;
        account->refused = false;
    }
}

/* As any operation, it follows the write-behind queue, which may make the file, or make room. */
static int ask(struct writer *writer, const struct caller *caller, const struct bill *bill)
{
    SCOPED_ARENA(arena);
    struct op_credit credit = {.ino = bill->node->ino,
                               .offset = bill->offset,
                               .need = bill->length,
                               .cluster_need =
                                   due(writer, bill, &(struct account_grant){ACCOUNT_CLUSTER})};
    int code = pending_drain(writer->meta, caller);
    if (code == 0)
        code = session_await(writer->session, caller);
    struct change change = {.ops = &(struct op){.credit = &credit},
                            .ops_count = 1,
                            .session = session_id(writer->session)};
    if (code == 0)
        code = change_send(writer->session, caller, &change, &arena);
    if (code == 0)
        code = change.session == session_id(writer->session) ? change.reply.results[0].error
                                                             : -E_SESSION_ENDED;
    const struct credit_grant *grant = code == 0 ? change.reply.results[0].credit : NULL;
    if (!grant)
        return code < 0 ? code : -EPROTO;
    take_grant(writer, credit.ino, grant);
    for (size_t i = 1; i < grant->accounts_count; i++)
        account_of(writer, grant->accounts[i].account)->refused = !grant->accounts[i].bytes;
    return 0;
}

int credit_pay(struct writer *writer, const struct caller *caller, const struct node *node,
               uint64_t offset, size_t length, bool inside, struct payment *payment)
{
    struct bill bill = {node, offset, length, inside, false};
    uint64_t checked_ms = 0;
    int code = credit_await_terms(writer, caller);
    while (code == 0 && writer->credits.used && length > 0) {
        const struct accounts over = accounts_over(writer, &node->attr);
        enum standing standing = standing_of(writer, &bill, &over);
        if (standing == CAN_PAY || standing == OVER_QUOTA) {
            spend(writer, &bill, &over, standing == CAN_PAY ? over.count : 1, payment);
            writer->credits.spell += writer->credits.spell_over;
            writer->credits.spell_over = false;
            return standing == CAN_PAY ? 0 : CREDIT_OVER_QUOTA;
        }
        if (standing == MUST_WAIT) {
            buffers_hurry(writer);
            code = session_refusal(writer->session);
            if (code == 0)
                code = core_wait(writer->core, caller, &writer->credits.released, &checked_ms);
        } else if (bill.asked) {
            bill.asked = false; /* what it got has been released since */
        } else {
            code = ask(writer, caller, &bill);
            bill.asked = code == 0;
            code = code == -E_SESSION_ENDED || code == -E_SESSION_UNKNOWN ? 0 : code;
        }
    }
    return code;
}

static struct account_grant *part_for(struct payment *payment, uint64_t account)
{
    for (size_t i = 0; i < payment->parts_count; i++)
        if (payment->parts[i].account == account)
            return &payment->parts[i];
    payment->parts = g_renew(struct account_grant, payment->parts, payment->parts_count + 1);
    payment->parts[payment->parts_count] = (struct account_grant){.account = account};
    return &payment->parts[payment->parts_count++];
}

void credit_transfer(struct writer *writer, const struct node *node, size_t before, size_t after,
                     struct payment *from, struct payment *to)
{
    for (size_t i = 0; i < from->parts_count; i++) {
        struct account_grant *part = &from->parts[i];
        uint64_t cost = part->account == ACCOUNT_CLUSTER ? cost_of_append(writer, node, after) -
                                                               cost_of_append(writer, node, before)
                                                         : after - before;
        cost = MIN(cost, part->bytes);
        part->bytes -= cost;
        part_for(to, part->account)->bytes += cost;
    }
}

void credit_add_to_commit(const struct payment *payment, struct op_commit *commit,
                          struct arena *arena)
{
    for (size_t i = 0; i < payment->parts_count; i++) {
        size_t at = 0;
        while (at < commit->credit_count && commit->credit[at].account != payment->parts[i].account)
            at++;
        if (at == commit->credit_count)
            ARENA_PUSH(arena, commit->credit)->account = payment->parts[i].account;
        commit->credit[at].bytes += payment->parts[i].bytes;
    }
}

bool credit_is_recalled(struct writer *writer, const struct payment *payment)
{
    for (size_t i = 0; i < payment->parts_count; i++)
        if (account_of(writer, payment->parts[i].account)->recalled)
            return true;
    return false;
}

void credit_refund(struct writer *writer, struct payment *payment)
{
    for (size_t i = 0; i < payment->parts_count; i++)
        account_of(writer, payment->parts[i].account)->free += payment->parts[i].bytes;
    credit_settle(writer, payment, true);
}

/* Whether the master still holds the credit of bytes that were lost is not known. After a release,
 * both sides agree again. */
void credit_settle(struct writer *writer, struct payment *payment, bool committed)
{
    bool recalled = false;
    for (size_t i = 0; i < payment->parts_count; i++) {
        struct account *account = account_of(writer, payment->parts[i].account);
        INVARIANT(account->spent >= payment->parts[i].bytes);
        account->spent -= payment->parts[i].bytes;
        account->recalled |= !committed;
        recalled |= account->recalled;
    }
    g_free(payment->parts);
    *payment = (struct payment){0};
    if (recalled)
        credit_advance(writer);
}

/* While we hold credit in their directories' accounts, nobody can move either of them to other
 * quotas. */
bool credit_same_quotas(struct writer *writer, const struct node *from, const struct node *to)
{
    if (from == to || !writer->credits.used)
        return true;
    const struct accounts over = accounts_over(writer, &from->attr);
    for (size_t i = 0; i < over.count; i++) {
        const struct account *account = account_at(writer, &over, i);
        if (!account_is_owners(account->number) && (!account->free || account->recalled))
            return false;
    }
    return over.known && to->attr.quota == from->attr.quota &&
           accounts_over(writer, &to->attr).known;
}
