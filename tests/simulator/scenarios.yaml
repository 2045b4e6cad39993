# What `tests/sim --scenarios` runs, and with it tests/run.
#
# Any change to the product changes what a seed's dice fall on. So a bug is kept as the knobs that
# bring it about, with a few seeds, and not as the one seed that found it.

random seeds:
  seeds: 1..6

a mount whose polls arrive, and which hears no replies:
  seeds: 1..2
  knobs: >-
    lasting=mount-cut-from-masters lasting_way=inward storms=0 masters=1 mounts=2
    writebehind_mounts=0 work.*=off work.overwrites=on

lookups while the master has a new term, and the poll has not heard of it:
  seeds: 1..3
  knobs: >-
    fault.*=off fault.power_cut=on fault_gap=2s fault_longest=2s lasting=off storms=3 lull=1s
    masters=1 latency_us=100 work.*=off work.renames=on

polls while the master is slow to stop:
  seeds: 3..6
  knobs: >-
    fault.*=off fault.restart=on fault.slow_disk=on fault_gap=700ms fault_longest=2s lasting=off
    storms=2 lull=1s masters=1 latency_us=30 work.*=off work.locks=on

one chunkserver is down, and the disk of another fails:
  seeds: 34..38
  knobs: >-
    fault.*=off fault.failing_disk=on fault.crash=on fault_gap=2s fault_longest=15s lasting=off
    storms=5 lull=1s masters=1 chunkservers=3 timers=drawn dead_time=5s disks=1 work.*=off
    work.snapshots=on

a master restarts on a failing disk, and then loses power:
  seeds: 53..55
  knobs: >-
    fault.*=off fault.failing_disk=on fault_gap=700ms fault_longest=15s lasting=off storms=5 lull=1s
    masters=1 mounts=2 chunkservers=3 work.*=off work.appends=on work.renames=on

appends are lost, and their descriptors are closed:
  seeds: 1..6
  knobs: >-
    fault.*=off fault.failing_disk=on fault_gap=700ms fault_longest=2s lasting=off storms=5 lull=1s
    masters=1 mounts=3 chunkservers=3 writebehind_mounts=0 work.*=off work.appends=on
    close_percent=40 pace=100ms

a chunkserver that is cut off from the others, and blames them:
  seeds: 1..4
  knobs: >-
    lasting=chunkserver-cut-from-chunkservers lasting_way=rejects storms=0 masters=1 mounts=4
    chunkservers=3 timers=default work.*=off work.appends=on

one chunkserver is full, and the other two cannot reach each other:
  seeds: 1..4
  knobs: >-
    lasting=chunkserver-cut-from-chunkservers lasting_way=rejects storms=0 masters=1 mounts=2
    chunkservers=3 copies=2 timers=default work.*=off work.room=on

a write-behind mount that is cut off from the chunkservers:
  seeds: 4..7
  knobs: >-
    lasting=mount-cut-from-chunkservers lasting_way=both storms=0 masters=1 writebehind_mounts=4
    work.*=off work.unpacking=on work.renames=on

the master restarts while such a mount has a queue:
  seeds: 1..2
  knobs: >-
    lasting=mount-cut-from-chunkservers lasting_way=both lasting_new_term=on storms=0 masters=1
    writebehind_mounts=4 max_leases=16 work.*=off work.unpacking=on work.renames=on

a leader that reaches etcd, and no chunkserver:
  seeds: 1..1
  knobs: >-
    lasting=leader-cut-from-chunkservers lasting_way=both storms=0 masters=3 session_timeout=8s
    work.*=off work.appends=on

a leader that reaches etcd, and no mount:
  seeds: 1..1
  knobs: >-
    lasting=leader-cut-from-mounts lasting_way=rejects storms=0 masters=3 session_timeout=8s
    work.*=off work.appends=on

a leader is cut off from mounts that have confined tokens:
  seeds: 1..1
  knobs: >-
    lasting=leader-cut-from-mounts lasting_way=rejects storms=0 masters=3 session_timeout=8s
    subtree=on old_mounts_percent=0 work.*=off work.appends=on

a cluster that fills up:
  seeds: 6..7
  knobs: lasting=off storms=0 timers=default masters=1 capacity=24MiB work.*=off work.room=on

changes that are queued while others are sent at once:
  seeds: 1..6
  knobs: lasting=off storms=0 masters=1 mounts=2 writebehind_mounts=4 work.*=off work.meddling=on

appends that are queued, and queues that are lost:
  seeds: 1..3
  knobs: lasting=off storms=2 lull=1s masters=1 mounts=2 writebehind_mounts=4 work.*=off work.logs=on

programs that stop waiting for changes which land all the same:
  seeds: 1..4
  knobs: >-
    fault.*=off fault.delay=on fault.slow_disk=on fault_gap=700ms fault_longest=2s lasting=off
    storms=3 lull=1s masters=1 mounts=2 writebehind_mounts=0 pace=400ms work.*=off work.meddling=on
    haste_percent=30

a mount and the leader are cut off together:
  seeds: 1..2
  knobs: >-
    lasting=mount-cut-off-with-leader storms=0 masters=3 mounts=3 chunkservers=3
    writebehind_mounts=0 timers=drawn session_timeout=3s leader_lease=5s work.*=off work.notices=on

a mount with a slow clock is cut off:
  seeds: 1..4
  knobs: >-
    lasting=mount-cut-from-masters lasting_way=outward skew=on storms=0 masters=1 mounts=3
    timers=default work.*=off work.notices=on

a fragmented file that several mounts write, while it is put in order:
  seeds: 1..4
  knobs: >-
    fault.*=off fault.restart=on lasting=off storms=1 lull=10s masters=1 timers=drawn gc_delay=500ms
    seal_time=1s work.*=off work.overwrites=on fragmented=on

power cuts that tear the appends of a log:
  seeds: 1..2
  knobs: >-
    fault.*=off fault.power_cut=on fault_gap=700ms fault_longest=2s lasting=off storms=2 lull=1s
    masters=1 mounts=3 old_mounts_percent=0 flush_us=40000 pace=5ms work.*=off work.appends=on

a log that old mounts follow:
  seeds: 1..2
  knobs: >-
    fault.*=off fault.power_cut=on fault_gap=700ms fault_longest=2s lasting=off storms=2 lull=1s
    masters=1 mounts=3 old_mounts_percent=30 flush_us=5000 work.*=off work.appends=on

old mounts that read the end of a growing chunk:
  seeds: 1..4
  knobs: >-
    fault.*=off lasting=off storms=1 lull=1s masters=1 mounts=6 old_mounts_percent=40
    writebehind_mounts=0 timers=default flush_us=500 read_cache=64MiB pace=200ms work.*=off
    work.appends=on

a master loses power while it converts or shrinks its store:
  seeds: 1..2
  knobs: >-
    fault.*=off fault.old_store=on fault_gap=2s lasting=off storms=2 lull=1s masters=1 mounts=2
    chunkservers=3 work.*=off work.renames=on

the store of one of three masters rots:
  seeds: 1..1
  knobs: >-
    fault.*=off fault.store_rot=on fault_longest=2s lasting=off storms=1 lull=1s masters=3 mounts=2
    chunkservers=3 etcd_log_size=default store_cache=0 work.*=off work.renames=on

wall clocks that jump:
  seeds: 1..3
  knobs: >-
    lasting=off storms=2 lull=1s masters=1 mounts=2 fault.*=off fault.clock_jump=on fault_gap=700ms
    trash_time=20s work.*=off work.expiry=on work.locks=on

wall clocks that jump while masters come and go:
  seeds: 1..2
  knobs: >-
    lasting=off storms=1 lull=1s masters=3 mounts=2 fault.*=off fault.clock_jump=on fault.crash=on
    fault.handover=on fault.blackout=on fault_gap=700ms trash_time=20s work.*=off work.expiry=on

backups while chunks are moved, encoded and deleted:
  seeds: 1..2
  knobs: >-
    lasting=off storms=1 lull=1s masters=1 mounts=2 fault.*=off fault.crash=on timers=drawn
    gc_delay=500ms seal_time=1s encode_delay=1s backup_time=10m trash_time=0 work.*=off
    work.backups=on work.renames=on work.erasure=on

backups of a cluster that fills up:
  seeds: 1..1
  knobs: lasting=off storms=0 timers=default masters=1 work.*=off work.room=on work.backups=on

a cluster fills up while encoding keeps failing for want of room:
  seeds: 21271500346..21271500346

a deep tree and a file with many names, on three masters:
  seeds: 1..2
  knobs: >-
    masters=3 storms=1 lull=1s lasting=off work.*=off work.extremes=on

a single master's disk is lost, and soon after lost again:
  seeds: 1..3
  knobs: >-
    lost_master=twice lasting=off storms=0 masters=1 mounts=2 timers=drawn gc_delay=500ms
    seal_time=1s trash_time=0 work.*=off work.snapshots=on

a stale holder of the metalog is the first to call:
  seeds: 1..1
  knobs: lost_master=with-stale-holder lasting=off storms=0 masters=1 mounts=2 work.*=off

etcd is lost while the masters lose power:
  seeds: 1..2
  knobs: lost_etcd=at-once lasting=off storms=0 masters=3 mounts=2 chunkservers=3 work.*=off

etcd is lost soon after a failover:
  seeds: 1..2
  knobs: lost_etcd=after-failover lasting=off storms=0 masters=3 mounts=2 chunkservers=3 work.*=off

leaders are cut off and lose power between their flush and etcd's answer:
  seeds: 1..1
  knobs: >-
    fault.*=off fault.isolation=on fault.power_cut=on fault.crash=on fault.blackout=on fault_gap=700ms
    lasting=off storms=2 lull=1s masters=3 lost_etcd=off chunkservers=3 mounts=2 work.*=off
    work.renames=on

a single master's store rots:
  seeds: 1..2
  knobs: lost_master=rot lasting=off storms=0 masters=1 mounts=2 work.*=off

a single master's disk is lost while chunks are being deleted:
  seeds: 1..2
  knobs: >-
    lost_master=while-deleting lasting=off storms=0 masters=1 mounts=2 timers=drawn gc_delay=500ms
    heartbeat_interval=300ms seal_time=1s chunk_size=1MiB trash_time=0 work.*=off

copies move to stranded room soon after the master has started:
  seeds: 1404..1404
  knobs: masters=1 lull=1s lost_master=off

a backup is asked for as soon as a master leads:
  seeds: 1..2
  knobs: >-
    masters=3 lasting=off storms=2 lull=1s fault.*=off fault.handover=on fault_gap=700ms work.*=off
    work.backups=on

a mount lapses with locks that nobody else wants:
  seeds: 1..2
  knobs: >-
    lasting=mount-cut-from-masters fault.*=off fault.pause=on fault.isolation=on storms=1 lull=1s
    masters=1 lost_master=off mounts=2 writebehind_mounts=0 work.*=off work.images=on only_lapses=on

a mount lapses with locks that others wait for:
  seeds: 1..2
  knobs: >-
    lasting=mount-paused fault.*=off fault.pause=on fault_gap=2s fault_longest=15s storms=2 lull=1s
    timers=drawn session_timeout=3s masters=1 mounts=3 work.*=off work.locks=on lock_hold=5s

a disk that stays slow:
  seeds: 1..2
  knobs: >-
    lasting=chunkserver-slow-disk storms=0 masters=1 mounts=2 session_timeout=3s work.*=off
    work.overwrites=on

one of a chunkserver's two disks hangs across a restart, and comes back:
  seeds: 1..2
  knobs: >-
    lasting=chunkserver-hung-disk disks=2 disk_timeout=15s storms=0 masters=1 mounts=2
    lasting_restart=stop session_timeout=3s work.*=off work.overwrites=on work.erasure=on

a chunkserver behind a slow link:
  seeds: 1..1
  knobs: >-
    lasting=chunkserver-slow-link chunkservers=4 storms=0 masters=1 mounts=2 session_timeout=3s
    work.*=off work.appends=on

delegated locks through failovers, power cuts and snapshots:
  seeds: 1..2
  knobs: >-
    masters=3 lasting=off fault.*=off fault.handover=on fault.crash=on fault.blackout=on
    fault.pause=on fault_gap=5s fault_longest=15s storms=2 lull=1s timers=drawn session_timeout=3s
    mounts=2 work.*=off work.locks=on work.images=on work.snapshots=on lock_hold=100ms lock_rest=8s

disks are swapped, keys replaced and settings reloaded among crashes and power cuts:
  seeds: 1..2
  knobs: >-
    fault.*=off fault.disk_swap=on fault.new_keys=on fault.reload=on fault.crash=on
    fault.power_cut=on fault_gap=700ms fault_longest=2s lasting=off storms=2 lull=1s masters=1
    mounts=2 work.*=off work.overwrites=on

mounts die, and everything loses power, between syncs and their commits:
  seeds: 1..2
  knobs: >-
    fault.*=off fault.shared_host=on fault.blackout=on fault.eviction=on fault_gap=2s
    fault_longest=2s lasting=off storms=3 lull=1s copies=default writebehind_mounts=0 timers=drawn
    session_timeout=3s old_mounts_percent=0 work.*=off work.databases=on

mounts die, and everything loses power, while closed files wait for the next create:
  seeds: 1..1
  knobs: >-
    fault.*=off fault.shared_host=on fault.blackout=on fault.eviction=on fault_gap=2s
    fault_longest=2s lasting=off storms=1 lull=1s copies=default writebehind_mounts=0 timers=drawn
    session_timeout=3s old_mounts_percent=0 masters=1 mounts=2 work.*=off work.unpacking=on
    long_batch_percent=50

checkpoints of synced writes are given up, or meet the end of their session:
  seeds: 1..2
  knobs: >-
    fault.*=off fault.eviction=on fault.cut=on fault.delay=on fault.loss=on fault_gap=700ms
    fault_longest=2s lasting=off storms=3 lull=1s copies=default writebehind_mounts=0 pace=100ms
    old_mounts_percent=0 work.*=off work.databases=on

copies that move between tiers and zones while servers crash:
  seeds: 1..2
  knobs: >-
    lasting=off storms=1 lull=1s masters=1 mounts=2 fault.*=off fault.crash=on fault.power_cut=on
    timers=drawn seal_time=1s encode_delay=1s work.*=off work.tiers=on

chunks that are compressed and encoded while servers crash and disks rot:
  seeds: 1..2
  knobs: >-
    lasting=off storms=1 lull=1s masters=1 mounts=2 old_mounts_percent=50 fault.*=off fault.crash=on
    fault.rot=on timers=drawn seal_time=1s encode_delay=1s work.*=off work.compression=on
    work.erasure=on

keys are replaced while the disk of the one master is full:
  seeds: 1..1
  knobs: >-
    fault.*=off fault.new_keys=on fault.full_disk=on fault_gap=700ms fault_longest=20s lasting=off
    storms=2 lull=1s chunkservers=3 mounts=2 pace=2s work.*=off work.overwrites=on masters=1

keys are replaced while the disk of one of three masters is full:
  seeds: 1..1
  knobs: >-
    fault.*=off fault.new_keys=on fault.full_disk=on fault_gap=700ms fault_longest=20s lasting=off
    storms=2 lull=1s chunkservers=3 mounts=2 pace=2s work.*=off work.overwrites=on masters=3

directories are moved into each other from many mounts:
  seeds: 1..2
  knobs: >-
    lasting=off storms=0 masters=1 mounts=12 writebehind_mounts=0 chunkservers=3 lost_master=off
    pace=1ms latency_us=500 flush_us=5000 work.*=off work.mirroring=on

a cluster fills up with files of which some compress:
  seeds: 1..1
  knobs: >-
    lasting=off storms=0 masters=1 mounts=2 chunkservers=3 copies=default lost_master=off
    timers=drawn gc_delay=500ms chunk_size=1MiB capacity=24MiB old_mounts_percent=0 bandwidth=25MiB
    latency_us=3000 flush_us=5000 work.*=off work.room=on work.compression=on

a sync of the whole mount reports what a master's failing disk has cost it long before:
  seeds: 2..2
  knobs: >-
    lasting=off storms=3 lull=5m masters=1 mounts=3 writebehind_mounts=0 lost_master=off
    store_cache=0 fault.*=off fault.failing_disk=on fault_gap=700ms pace=100ms chunkservers=3
    work.*=off work.renames=on work.unpacking=on

a successor serves calls before it has resumed the session:
  seeds: 1..1
  knobs: >-
    lasting=off storms=1 lull=1s masters=1 mounts=2 chunkservers=3 lost_master=off fault.*=off
    fault.daemon_restart=on fault_gap=700ms pace=100ms work.*=off work.hosting=on work.locks=on
    work.quotas=on

daemons crash under unnamed files, appends and renames:
  seeds: 5..6
  knobs: >-
    lasting=off storms=1 lull=1s masters=1 mounts=2 chunkservers=3 lost_master=off fault.*=off
    fault.daemon_crash=on fault_gap=700ms pace=100ms writebehind_mounts=1 work.*=off
    work.hosting=on work.appends=on work.renames=on

a server loses its only disk of a tier, and gets it back:
  seeds: 1..1
  knobs: >-
    lasting=off storms=1 lull=1s masters=1 mounts=2 chunkservers=3 lost_master=off fault.*=off
    fault.disk_swap=on fault_gap=700ms timers=drawn work.*=off work.tiers=on tiers=disks

an append over a slow link takes longer than seal_time:
  seeds: 1..1
  knobs: >-
    lasting=chunkserver-slow-link storms=0 masters=1 mounts=2 chunkservers=3 copies=default
    lost_master=off timers=drawn seal_time=1s session_timeout=3s work.*=off work.overwrites=on

a write-behind mount wakes with a queue that has outlived its session:
  seeds: 11..11
  knobs: >-
    lasting=mount-paused lasting_new_term=on storms=0 masters=1 mounts=2 writebehind_mounts=2
    chunkservers=3 lost_master=off latency_us=30 flush_us=500 pace=100ms haste_percent=0
    timers=drawn session_timeout=3s work.*=off work.meddling=on

write-behind mounts die with tails and queues:
  seeds: 1..1
  knobs: >-
    fault.*=off fault.shared_host=on fault.blackout=on fault.eviction=on fault_gap=2s
    fault_longest=2s lasting=off storms=2 lull=1s copies=default mounts=2 writebehind_mounts=2
    masters=1 timers=drawn session_timeout=3s old_mounts_percent=0 work.*=off work.databases=on
    work.unpacking=on

the master cannot read its trash for a moment:
  seeds: 1..1
  knobs: >-
    lasting=off storms=3 lull=1s masters=1 mounts=2 chunkservers=3 lost_master=off store_cache=0
    fault.*=off fault.failing_disk=on fault_gap=700ms fault_longest=15s trash_time=1d
    work.*=off work.expiry=on work.renames=on

a master is down while the keys are replaced, and has to copy the store:
  seeds: 36..36
  knobs: >-
    lasting=off storms=1 lull=1s masters=3 mounts=2 chunkservers=3 lost_etcd=off fault.*=off
    fault.new_keys=on fault.restart=on fault_gap=2s fault_longest=3m etcd_log_size=16KiB
    timers=default pace=100ms work.*=off work.renames=on

a slow disk is listed again with a long torn tail:
  seeds: 375004006249..375004006249
  knobs: lost_master=off
