#include "master/leases/resumption.h"

#include "master/leases/lease_table.h"

static void repeat(struct sessions *sessions, struct session *session, struct event event)
{
    event.stamp = ++sessions->stamp;
    session_send(session, &event);
}

/* An event that comes twice does no harm, so neither does a late copy of the request. */
void resumption_take(struct sessions *sessions, struct session *session,
                     const struct op_open_session *op)
{
    if (op->writebehind && !session->writebehind) {
        session->writebehind = true;
        sessions->unjoined_writebehind += session->joined ? 0 : 1;
    }
    for (GList *link = session->leases.head; link; link = link->next) {
        const struct lease *lease = lease_at(link);
        if (lease->recalled)
            repeat(sessions, session,
                   (struct event){
                       .ino = lease->ino, .recall = lease->recalled, .data = lease->recalled_data});
    }
    for (guint i = 0; i < session->held->len; i++)
        repeat(sessions, session,
               (struct event){.ino = g_array_index(session->held, uint64_t, i), .orphan = true});
    for (guint i = 0; i < session->recalled_credit->len; i++)
        repeat(
            sessions, session,
            (struct event){
                .ino = g_array_index(session->recalled_credit, struct recalled_credit, i).account,
                .credit = true});
}
