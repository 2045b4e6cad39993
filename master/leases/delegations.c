#include "master/leases/delegations.h"

#include "common/wire/inode_numbers.h"
#include "master/leases/lease_table.h"
#include "master/state/locks.h"

uint64_t delegations_demand(struct sessions *sessions, struct txn *txn, uint64_t ino,
                            uint64_t asker)
{
    uint64_t id = locks_delegate(txn, ino);
    if (id == 0 || id == asker)
        return 0;
    uint64_t number = ino_of_locks(ino);
    pthread_mutex_lock(&sessions->mutex);
    struct session *holder = session_find(sessions, id);
    if (holder && !lease_table_find(sessions->leases, holder, number))
        lease_table_grant(sessions->leases, holder, number, LEASE_EXCLUSIVE, 0);
    pthread_mutex_unlock(&sessions->mutex);
    return number;
}
