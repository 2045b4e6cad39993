# Bugs to plant, which show that the checks have teeth: `tests/sim --plant all`.
# `old` must occur once in the product's sources. A copy of that file is built with `new` instead.

chunk-not-flushed:
  old: fdatasync(handle->fd) < 0 || (name_is_new
  new: (name_is_new

chunk-name-not-flushed:
  old: bool name_is_new = handle->appends_flushed == 0;
  new: bool name_is_new = false;

redo-not-flushed:
  old: |
    if (fdatasync(redo->fd) != 0) {
            log_warning("cannot flush the store's "
  new: |
    if (false) {
            log_warning("cannot flush the store's "

result-forgotten:
  old: store_put(txn, TABLE_RESULTS, id, result);
  new: ;

ended-session-not-fenced:
  old: |
    } else if (session.ended) {
            fail(result
  new: |
    } else if (false) {
            fail(result

lost-lock-not-noticed:
  old: locks_end_session(client->locks);
  new: ;

taken-lock-reclaimed:
  scenario: a mount lapses with locks that others wait for
  old: lapses_note_grant(apply->txn, ino, wanted);
  new: ;

lapsed-lock-forgotten:
  scenario: a mount lapses with locks that nobody else wants
  old: lapses_record(apply, op);
  new: ;

delegated-locks-not-returned:
  scenario: delegated locks through failovers, power cuts and snapshots
  old: "*ARENA_PUSH(&arena, op.locks) = g_array_index(list, struct file_lock, i);"
  new: ;

delegation-not-stored:
  scenario: delegated locks through failovers, power cuts and snapshots
  old: apply->result->other = op->delegate && begin_delegation(apply, op->ino);
  new: apply->result->other = op->delegate && begin_delegation(apply, op->ino) && end_delegation(apply, op->ino);

old-leader-not-fenced:
  old: etcd_if_value(&txn, LEADER, as_json(log_leader_schema(), own, arena));
  new: ;

commit-that-etcd-never-took-is-kept:
  scenario: leaders are cut off and lose power between their flush and etcd's answer
  old: if (logged) {
  new: if (true) {

last-commit-dropped-on-leaving-etcd:
  scenario: etcd is lost while the masters lose power
  old: if (code == 0 && master_folder_log(folder) == 0)
  new: if (false)

unsettled-commit-has-no-position:
  scenario: etcd is lost while the masters lose power
  old: return txn->header.position + unsettled_exists(txn->store);
  new: return txn->header.position;

recall-ignored:
  old: |
    node->lease &= ~lease;
        node_note_sharing(node);
  new: node_note_sharing(node);

cache-outlives-session:
  old: (node->lease & LEASE_READ) && session_trust_ms(meta->session) > 0
  new: (node->lease & LEASE_READ)

cache-outlives-term:
  old: bool held = !behind && others_unjoined(sessions, claim->session, false);
  new: bool held = false;

checksum-not-checked:
  old: read->have[i] || !arrived_intact(reception, slice, i)
  new: read->have[i]

chain-not-awaited:
  old: |
    if (code == 0 && put->transfer)
            code = finish_forward(put, exchange->error);
  new: ;

refused-commit-dropped:
  old: upload_again(writer, buffers->pdata[i]);
  new: buffer_finish(writer, buffers->pdata[i], true);

buffers-kept-too-long:
  old: FILL_MS = 300,
  new: FILL_MS = 1200,

loss-not-kept-for-next-fsync:
  scenario: appends are lost, and their descriptors are closed
  old: .earlier_loss = losses_peek(&writer->losses, node->ino)};
  new: .earlier_loss = 0 * losses_report(&writer->losses, node->ino)};

credit-promised-twice:
  old: uint64_t spare = room - MIN(credits_promised(txn, account->account), room);
  new: uint64_t spare = room;

# Random seeds seldom draw the faults that these two need.
cache-outlives-doubt:
  scenario: programs that stop waiting for changes which land all the same
  old: |
    static void on_leases_in_doubt(void *context)
    {
  new: |
    static void on_leases_in_doubt(void *context)
    {
        return;

leader-outlives-lease:
  scenario: a mount and the leader are cut off together
  old: clock_lease_end_ms(sent_ms, leadership->own.lease_ms)
  new: sent_ms + 3600000

# These were real. Each shows that the knobs of the scenario that was kept for it still reach it.

deaf-session-renewed:
  scenario: a mount whose polls arrive, and which hears no replies
  old: session->lapsing || is_deaf(session)
  new: session->lapsing

lookups-without-pause:
  scenario: lookups while the master has a new term, and the poll has not heard of it
  old: |
    int gone = core_pause(meta->core, caller, &backoff, 0);
            code = gone < 0 ? gone : RESTART;
  new: (void)backoff;

polls-without-pause:
  scenario: polls while the master is slow to stop
  old: bool stopping = lives && too_late
  new: bool stopping = false

failed-disk-counts-as-full:
  scenario: one chunkserver is down, and the disk of another fails
  old: return server_takes_copies(server) && has_disk;
  new: return server_takes_copies(server);

mode-of-symlink-queued:
  scenario: changes that are queued while others are sent at once
  old: (setattr->set & SET_MODE) && S_ISLNK(node->attr.mode)
  new: "false"

queued-change-crosses-operation:
  scenario: changes that are queued while others are sent at once
  old: node_is_exclusive(writer->meta, node) && !footprints_cover(writer, node)
  new: node_is_exclusive(writer->meta, node)

cached-commit-trusted:
  scenario: a master restarts on a failing disk, and then loses power
  old: code = rewrite_superblock(pager, copy);
  new: ;

cut-chain-tried-for-ever:
  scenario: one chunkserver is full, and the other two cannot reach each other
  old: allocate->chain_cut = op->allocate->chain_cut;
  new: ;

far-end-always-blamed:
  scenario: a chunkserver that is cut off from the others, and blames them
  old: strike(forwarding, near) > far_strikes
  new: false && far_strikes

too-little-room-for-drift:
  scenario: a mount with a slow clock is cut off
  old: DRIFT_SHARE = 20
  new: DRIFT_SHARE = 50

replay-lacks-holes:
  scenario: a fragmented file that several mounts write, while it is put in order
  old: note_change(txn, file->ino, &(struct extent){.offset = from, .length = to - from});
  new: ;

replay-from-too-late:
  scenario: a fragmented file that several mounts write, while it is put in order
  old: file->first_version <= since.data_version &&
  new: ""

pieces-put-in-the-wrong-place:
  scenario: a fragmented file that several mounts write, while it is put in order
  old: |
    each->range.offset},
                each->new_offset};
  new: |
    each->range.offset},
                each->new_offset / 2};

checksums-in-one-block:
  scenario: power cuts that tear the appends of a log
  old: offset_of(id, number, group->writes % 2)
  new: offset_of(id, number, group->writes == 1)

old-reader-does-not-stop-appends:
  scenario: old mounts that read the end of a growing chunk
  old: stop_growing(store, &chunk, end);
  new: ;

cluster-time-follows-the-wall-clock:
  scenario: wall clocks that jump
  old: uint64_t now_ms = clock_ms() + store->time_offset;
  new: uint64_t now_ms = clock_to_ms(clock_wall());

early-snapshots-push-others-out:
  scenario: wall clocks that jump
  old: return cluster_time_since(txn, row.from_ms) / schedule->every_ms >= schedule->keep;
  new: return true;

token-refused-by-the-wall-clock:
  scenario: wall clocks that jump
  old: return cluster_time_now(txn) >= end_ms ||
  new: return token_has_expired(row->expires) ||

holds-keep-nothing:
  scenario: backups while chunks are moved, encoded and deleted
  old: chunk < list->holds[i].row.chunk_end
  new: chunk == 0

held-copies-dropped:
  scenario: backups while chunks are moved, encoded and deleted
  old: chunk->erasure.copies_held = copies;
  new: ;

stale-metalog-believed:
  scenario: a stale holder of the metalog is the first to call
  old: if (roll.silent == 0 && !outdone)
  new: if (true)

abandoned-inodes-stay-so:
  scenario: a single master's disk is lost, and soon after lost again
  old: outer->revive(outer->context);
  new: ;

deletes-outrun-the-metalog:
  scenario: a single master's disk is lost while chunks are being deleted
  old: return job->position > census->secured;
  new: return false;

flag-overtakes-accepted-writes:
  old: credits_note_conflict(apply->txn, ACCOUNT_CLUSTER, true);
  new: ;

late-read-undoes-utime:
  old: read->atime_sets != attr->atime_sets ||
  new: false ||

last-noted-write-not-replayed:
  scenario: mounts die, and everything loses power, between syncs and their commits
  old: code == 0 && i < note->writes_count; i++
  new: code == 0 && i + 1 < note->writes_count; i++

views-pass-a-tail:
  scenario: mounts die, and everything loses power, between syncs and their commits
  old: viewing->meets_tail = true;
  new: ;

successor-repeats-a-change:
  scenario: daemons crash under unnamed files, appends and renames
  old: memo->state = MEMO_REPEATED;
  new: memo->state = MEMO_BLANK;

successor-names-a-torn-file:
  scenario: daemons crash under unnamed files, appends and renames
  old: file->node->attr.flags |= ATTR_UNNAMED;
  new: ;

successor-hides-a-loss:
  scenario: daemons crash under unnamed files, appends and renames
  old: writer_lose_inherited(client->writer, record);
  new: ;

empty-chunk-sealed-under-its-append:
  scenario: an append over a slow link takes longer than seal_time
  old: idle_ms = UINT64_MAX;
  new: ;

lookup-shows-a-doomed-change:
  scenario: a write-behind mount wakes with a queue that has outlived its session
  old: return await_doubtful(meta, caller, *ino);
  new: return 0 && await_doubtful(meta, caller, *ino);

default-acl-not-foreseen:
  scenario: a write-behind mount wakes with a queue that has outlived its session
  old: node->attr = xattrs_inherit(&table, &parent->attr, create, create->ino, op.time);
  new: node->attr = attr; (void)table;

unreadable-trash-discarded:
  scenario: the master cannot read its trash for a moment
  old: if (misled) {
  new: if (misled && false) {

own-old-token-shown-for-the-file:
  scenario: a master is down while the keys are replaced, and has to copy the store
  old: keyring_reinstate(credentials->keyring);
  new: ;

torn-tail-read-slice-by-slice:
  scenario: a slow disk is listed again with a long torn tail
  old: end > 0; most = GROUP_SLICES) {
  new: end > 0; most = 1) {
