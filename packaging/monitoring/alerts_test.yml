# For `promtool test rules`: each alert stays silent until it should fire, and then does.
rule_files:
  - alerts.yml

tests:
  - name: missing chunks are reported across a change of leader
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_chunks{job="gfsfs",instance="m1",health="missing"}', values: 0 0 3 stale}
      - {series: 'gfsfs_cluster_chunks{job="gfsfs",instance="m2",health="missing"}', values: _x3 3x5}
    alert_rule_test:
      - {alertname: GfsfsChunksMissing, eval_time: 3m}
      - alertname: GfsfsChunksMissing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: critical}
            exp_annotations:
              summary: "3 chunks cannot be read. Bring chunkservers back; `gfsfs fsck` names the files."

  - name: a metalog that is a second behind is in order, and one that falls further is not
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_metalog_behind_seconds{job="gfsfs",instance="m1"}', values: 1x10 60+60x5}
    alert_rule_test:
      - {alertname: GfsfsMetalogBehind, eval_time: 12m}
      - alertname: GfsfsMetalogBehind
        eval_time: 13m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: critical}
            exp_annotations:
              summary: "Losing the master's disk would lose the changes of 3m 0s. `gfsfs status` tells why."

  - name: a single copy is a risk only when it is not what the policy asks
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_redundancy_chunks{job="gfsfs",instance="m1",spare_hosts="0"}', values: 7x30}
      - {series: 'gfsfs_cluster_repair_backlog_chunks{job="gfsfs",instance="m1"}', values: 0x10 7x20}
    alert_rule_test:
      - {alertname: GfsfsChunksAtRisk, eval_time: 10m}
      - alertname: GfsfsChunksAtRisk
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: critical}
            exp_annotations:
              summary: "7 chunks have no spare copy. Take no further server down."

  - name: repair is stalled when nothing is copied, outside maintenance
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_repair_backlog_chunks{job="gfsfs",instance="m1"}', values: 9x90}
      - {series: 'gfsfs_cluster_chunk_actions_total{job="gfsfs",instance="m1",action="copy"}', values: 0+1x20 20x70}
      - {series: 'gfsfs_cluster_maintenance_chunkservers{job="gfsfs",instance="m1"}', values: 0x20 1x30 0x40}
    alert_rule_test:
      - {alertname: GfsfsRepairStalled, eval_time: 20m}
      - {alertname: GfsfsRepairStalled, eval_time: 50m}
      - alertname: GfsfsRepairStalled
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: warning}
            exp_annotations:
              summary: "9 chunks need repair, and none is being repaired. `gfsfs status` tells why."

  - name: a failover is no alert, but standbys without a leader are
    interval: 1m
    input_series:
      - {series: 'gfsfs_master_leader{job="gfsfs",instance="m1"}', values: 1 1 stale}
      - {series: 'gfsfs_master_leader{job="gfsfs",instance="m2"}', values: 0 0 0 1x6 0x9}
      - {series: 'up{job="gfsfs",instance="m1"}', values: 1 1 0x20}
      - {series: 'up{job="gfsfs",instance="m2"}', values: 1x20}
      - {series: 'up{job="other",instance="x"}', values: 0x20}
      - {series: 'gfsfs_master_ready{job="gfsfs",instance="m2"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: GfsfsNoLeader, eval_time: 2m}
      - {alertname: GfsfsNoLeader, eval_time: 9m}
      - alertname: GfsfsNoLeader
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: critical}
            exp_annotations:
              summary: "No master leads, so every mount waits. Check the masters, and etcd if they use it."
      - {alertname: GfsfsMasterDown, eval_time: 6m}
      - alertname: GfsfsMasterDown
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: m1, severity: warning}
            exp_annotations:
              summary: "The master m1 does not answer."
      - {alertname: GfsfsStandbyNotReady, eval_time: 15m}
      - alertname: GfsfsStandbyNotReady
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: m2, severity: warning}
            exp_annotations:
              summary: "The master m2 could not take over. Its log tells why."

  - name: the only master goes down
    interval: 1m
    input_series:
      - {series: 'gfsfs_master_leader{job="gfsfs",instance="m1"}', values: 1 1 stale}
    alert_rule_test:
      - {alertname: GfsfsNoLeader, eval_time: 1m}
      - alertname: GfsfsNoLeader
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: critical}
            exp_annotations:
              summary: "No master leads, so every mount waits. Check the masters, and etcd if they use it."

  - name: writes are refused, and commits are slow
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_writable{job="gfsfs",instance="m1"}', values: 1x4 0x9}
      - {series: 'gfsfs_master_commit_duration_seconds_bucket{job="gfsfs",instance="m1",le="0.5"}', values: 0+100x20 2050+50x30}
      - {series: 'gfsfs_master_commit_duration_seconds_bucket{job="gfsfs",instance="m1",le="1"}', values: 0+100x50}
      - {series: 'gfsfs_master_commit_duration_seconds_bucket{job="gfsfs",instance="m1",le="+Inf"}', values: 0+100x50}
    alert_rule_test:
      - {alertname: GfsfsNotWritable, eval_time: 6m}
      - alertname: GfsfsNotWritable
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: critical}
            exp_annotations:
              summary: "The cluster takes no writes. `gfsfs status` tells why."
      - {alertname: GfsfsSlowCommits, eval_time: 20m}
      - alertname: GfsfsSlowCommits
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: m1, severity: warning}
            exp_annotations:
              summary: "One commit in a hundred takes m1 over half a second. Check its disk, and etcd."

  - name: a chunkserver in maintenance may be dead
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_chunkservers{job="gfsfs",instance="m1",state="dead"}', values: 1x10 2x10}
      - {series: 'gfsfs_cluster_maintenance_chunkservers{job="gfsfs",instance="m1"}', values: 1x21}
    alert_rule_test:
      - {alertname: GfsfsChunkserversDead, eval_time: 10m}
      - alertname: GfsfsChunkserversDead
        eval_time: 17m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: warning}
            exp_annotations:
              summary: "2 chunkservers are dead. Start them, or run `gfsfs forget` on those that are gone."

  - name: members turn slow
    interval: 1m
    input_series:
      - {series: 'gfsfs_chunkserver_disk_slow{job="gfsfs",instance="c1",disk="2"}', values: 0x4 1x9}
      - {series: 'gfsfs_chunkserver_link_slow{job="gfsfs",instance="c2"}', values: 0x4 1x9}
    alert_rule_test:
      - {alertname: GfsfsDiskSlow, eval_time: 9m}
      - alertname: GfsfsDiskSlow
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: c1, disk: "2", severity: warning}
            exp_annotations:
              summary: "Disk 2 of c1 is far slower than the others. New chunks avoid it where they can."
      - {alertname: GfsfsLinkSlow, eval_time: 9m}
      - alertname: GfsfsLinkSlow
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: c2, severity: warning}
            exp_annotations:
              summary: "Chunkserver c2 or its network is far slower than the others."

  - name: a disk goes bad
    interval: 1m
    input_series:
      - {series: 'gfsfs_chunkserver_damaged_copies_total{job="gfsfs",instance="c1"}', values: 0x4 1x9}
      - {series: 'gfsfs_chunkserver_stalled{job="gfsfs",instance="c1"}', values: 0x4 1x9}
      - {series: 'gfsfs_chunkserver_disk_up{job="gfsfs",instance="c1",disk="1"}', values: 1x14}
      - {series: 'gfsfs_chunkserver_disk_up{job="gfsfs",instance="c1",disk="2"}', values: 1x4 0x9}
    alert_rule_test:
      - {alertname: GfsfsDamageFound, eval_time: 4m}
      - alertname: GfsfsDamageFound
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: c1, severity: warning}
            exp_annotations:
              summary: "c1 has found damaged copies. They are mended from others; check its disks."
      - {alertname: GfsfsDiskStalled, eval_time: 6m}
      - alertname: GfsfsDiskStalled
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: c1, severity: warning}
            exp_annotations:
              summary: "A disk of c1 does not answer."
      - {alertname: GfsfsDiskFailed, eval_time: 4m}
      - alertname: GfsfsDiskFailed
        eval_time: 7m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: c1, disk: "2", severity: warning}
            exp_annotations:
              summary: "Disk 2 of c1 is out of service."

  - name: space is low, and steady
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_size_bytes{job="gfsfs",instance="m1"}', values: 1000x150}
      - {series: 'gfsfs_cluster_free_bytes{job="gfsfs",instance="m1"}', values: 160x20 140x130}
    alert_rule_test:
      - {alertname: GfsfsSpaceLow, eval_time: 20m}
      - alertname: GfsfsSpaceLow
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: warning}
            exp_annotations:
              summary: "Only 14% of the space is free, and repair needs room too."
      - {alertname: GfsfsSpaceRunningOut, eval_time: 140m}

  - name: snapshots fill the cluster, and writers wait
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_size_bytes{job="gfsfs",instance="m1"}', values: 1000x60}
      - {series: 'gfsfs_cluster_free_bytes{job="gfsfs",instance="m1"}', values: 200x20 50x40}
      - {series: 'gfsfs_cluster_used_bytes{job="gfsfs",instance="m1",by="live"}', values: 500x60}
      - {series: 'gfsfs_cluster_used_bytes{job="gfsfs",instance="m1",by="snapshots"}', values: 300x20 450x40}
      - {series: 'gfsfs_cluster_used_bytes{job="gfsfs",instance="m1",by="dead"}', values: 40x60}
      - {series: 'gfsfs_cluster_room_wait_seconds_total{job="gfsfs",instance="m1"}', values: 0+1x20 50+30x40}
    alert_rule_test:
      - {alertname: GfsfsSpaceHeld, eval_time: 20m}
      - {alertname: GfsfsWritersWaitForCleaning, eval_time: 20m}
      - alertname: GfsfsSpaceHeld
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: gfsfs, by: snapshots, severity: warning}
            exp_annotations:
              summary: "Space is low, and 45% of it is used by: snapshots."
      - alertname: GfsfsWritersWaitForCleaning
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: warning}
            exp_annotations:
              summary: "Writers are held to the pace of cleaning. Add room, or delete files or snapshots."

  - name: space is going fast
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_size_bytes{job="gfsfs",instance="m1"}', values: 1000x100}
      - {series: 'gfsfs_cluster_free_bytes{job="gfsfs",instance="m1"}', values: 400-3x100}
    alert_rule_test:
      - {alertname: GfsfsSpaceRunningOut, eval_time: 40m}
      - alertname: GfsfsSpaceRunningOut
        eval_time: 70m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: critical}
            exp_annotations:
              summary: "At this rate the cluster is full within 4 hours."

  - name: a certificate enters its last week, and a server without one stays silent
    interval: 1m
    input_series:
      - {series: 'gfsfs_tls_certificate_expiry_timestamp_seconds{job="gfsfs",instance="m1"}', values: 606600x100}
      - {series: 'gfsfs_tls_certificate_expiry_timestamp_seconds{job="gfsfs",instance="s1"}', values: 0x100}
    alert_rule_test:
      - {alertname: GfsfsCertificateExpiring, eval_time: 85m}
      - alertname: GfsfsCertificateExpiring
        eval_time: 95m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: m1, severity: warning}
            exp_annotations:
              summary: "The certificate of m1 has less than a week left. Replace its --tls-cert, or see in its log why it gets no new one."

  - name: a mount loses the master, and then its writes
    interval: 1m
    input_series:
      - {series: 'gfsfs_mount_connected{job="gfsfs",instance="c1"}', values: 1x4 0x19}
      - {series: 'gfsfs_mount_errors_total{job="gfsfs",instance="c1",errno="ENOENT"}', values: 0+50x20}
      - {series: 'gfsfs_mount_errors_total{job="gfsfs",instance="c1",errno="EIO"}', values: 0x9 2x9}
      - {series: 'gfsfs_mount_write_losses_total{job="gfsfs",instance="c1"}', values: 0x9 1x9}
    alert_rule_test:
      - {alertname: GfsfsMountDisconnected, eval_time: 8m}
      - alertname: GfsfsMountDisconnected
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: c1, severity: warning}
            exp_annotations:
              summary: "The mount c1 has no session with the master."
      - {alertname: GfsfsMountErrors, eval_time: 9m}
      - alertname: GfsfsMountErrors
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: c1, errno: EIO, severity: warning}
            exp_annotations:
              summary: "Programs on c1 get I/O errors. The mount's log tells why."
      - {alertname: GfsfsMountLostWrites, eval_time: 9m}
      - alertname: GfsfsMountLostWrites
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: c1, severity: critical}
            exp_annotations:
              summary: "The mount c1 had to give up writes. The programs were told with an error."

  - name: a mount is cut off, and holds others up until its session ends
    interval: 1m
    input_series:
      - {series: 'gfsfs_master_session_stalled_seconds{job="gfsfs",instance="m1",session="a1"}', values: _ 5 65 stale}
      - {series: 'gfsfs_master_session_holdup_seconds{job="gfsfs",instance="m1",session="a1"}', values: _ 3 25 stale}
    alert_rule_test:
      - {alertname: GfsfsMountCutOff, eval_time: 1m}
      - {alertname: GfsfsMountHoldsOthersUp, eval_time: 1m}
      - alertname: GfsfsMountCutOff
        eval_time: 2m
        exp_alerts:
          - exp_labels: {job: gfsfs, session: a1, severity: warning}
            exp_annotations:
              summary: "The session a1 cannot write to the chunkservers. `gfsfs status` names its mount."
      - alertname: GfsfsMountHoldsOthersUp
        eval_time: 8m
        exp_alerts:
          - exp_labels: {job: gfsfs, session: a1, severity: warning}
            exp_annotations:
              summary: "The session a1 has kept others waiting for 25 s. `gfsfs status` names its mount."
      - {alertname: GfsfsMountHoldsOthersUp, eval_time: 13m}

  - name: a backup is cut short until the next one, and a store stays damaged
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_latest_backup_cut{job="gfsfs",instance="m1"}', values: 0x4 1x4 0x9}
      - {series: 'gfsfs_master_store_damaged{job="gfsfs",instance="m1"}', values: 0x4 1x14}
    alert_rule_test:
      - {alertname: GfsfsBackupCutShort, eval_time: 4m}
      - alertname: GfsfsBackupCutShort
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: warning}
            exp_annotations:
              summary: "The latest backup was cut short for lack of room, and may miss data. Add room, and run `gfsfs backup` again."
      - {alertname: GfsfsBackupCutShort, eval_time: 11m}
      - {alertname: GfsfsStoreDamaged, eval_time: 8m}
      - alertname: GfsfsStoreDamaged
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: gfsfs, instance: m1, severity: critical}
            exp_annotations:
              summary: "The store of the master m1 has a damaged page. `gfsfs fsck` names the files; check its disk."

  - name: a mirror is late at its destination
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_late_mirrors{job="gfsfs",instance="m1",role="source"}', values: 0x14}
      - {series: 'gfsfs_cluster_late_mirrors{job="gfsfs",instance="m1",role="destination"}', values: 0x4 1x9}
    alert_rule_test:
      - {alertname: GfsfsMirrorLate, eval_time: 8m}
      - alertname: GfsfsMirrorLate
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: gfsfs, role: destination, severity: warning}
            exp_annotations:
              summary: "A mirror that this cluster is the destination of has fallen behind. `gfsfs status` names it; see the log of `gfsfs mirror`."

  - name: a zone goes away, and what is meant for it spills
    interval: 1m
    input_series:
      - {series: 'gfsfs_cluster_zone_late{job="gfsfs",instance="m1"}', values: 0x4 1x40}
      - {series: 'gfsfs_cluster_zone_sole_seconds{job="gfsfs",instance="m1",zone="east"}', values: 0+60x45}
      - {series: 'gfsfs_cluster_zone_sole_seconds{job="gfsfs",instance="m1",zone="north"}', values: 60x45}
      - {series: 'gfsfs_cluster_zone_sole_metalog{job="gfsfs",instance="m1",zone="south"}', values: 0x15 1x30}
      - {series: 'gfsfs_cluster_spilled_bytes{job="gfsfs",instance="m1"}', values: 0x4 2097152x40}
    alert_rule_test:
      - {alertname: GfsfsZoneLate, eval_time: 8m}
      - alertname: GfsfsZoneLate
        eval_time: 11m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: warning}
            exp_annotations:
              summary: "Copies are late for a zone that their policy names. `gfsfs status` says how many bytes and seconds are behind."
      - {alertname: GfsfsZoneCannotBeLost, eval_time: 18m}
      - alertname: GfsfsZoneCannotBeLost
        eval_time: 25m
        exp_alerts:
          - exp_labels: {job: gfsfs, zone: east, severity: warning}
            exp_annotations:
              summary: "The loss of the zone east would lose data or metadata. `gfsfs status` says how much."
          - exp_labels: {job: gfsfs, zone: south, severity: warning}
            exp_annotations:
              summary: "The loss of the zone south would lose data or metadata. `gfsfs status` says how much."
      - {alertname: GfsfsTierSpilled, eval_time: 30m}
      - alertname: GfsfsTierSpilled
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: gfsfs, severity: warning}
            exp_annotations:
              summary: "2MiB are outside their tier or zone, which is full or down. `gfsfs status` names it."
