# Prometheus alert rules for gfsfs. Test a change with `promtool test rules alerts_test.yml`.
#
# Only the leader has gfsfs_cluster_* series. The rules drop its `instance`, so that an alert
# outlasts a change of leader. None depends on the name of a job.
groups:
  - name: gfsfs-data
    rules:
      - alert: GfsfsChunksMissing
        expr: max without (instance, health) (gfsfs_cluster_chunks{health="missing"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} chunks cannot be read. Bring chunkservers back; `gfsfs fsck` names the files."

      - alert: GfsfsChunksAtRisk
        expr: >
          max without (instance, spare_hosts) (gfsfs_cluster_redundancy_chunks{spare_hosts="0"}) > 0
          and max without (instance) (gfsfs_cluster_repair_backlog_chunks) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} chunks have no spare copy. Take no further server down."

      - alert: GfsfsRepairStalled
        expr: >
          max without (instance) (gfsfs_cluster_repair_backlog_chunks) > 0
          unless sum without (instance, action) (increase(gfsfs_cluster_chunk_actions_total{action=~"copy|mend"}[10m])) > 0
          unless max without (instance) (gfsfs_cluster_maintenance_chunkservers) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} chunks need repair, and none is being repaired. `gfsfs status` tells why."

      - alert: GfsfsBackupCutShort
        expr: max without (instance) (gfsfs_cluster_latest_backup_cut) == 1
        labels: {severity: warning}
        annotations:
          summary: "The latest backup was cut short for lack of room, and may miss data. Add room, and run `gfsfs backup` again."

      - alert: GfsfsStoreDamaged
        expr: gfsfs_master_store_damaged == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The store of the master {{ $labels.instance }} has a damaged page. `gfsfs fsck` names the files; check its disk."

      - alert: GfsfsDamageFound
        expr: increase(gfsfs_chunkserver_damaged_copies_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found damaged copies. They are mended from others; check its disks."

      - alert: GfsfsMetalogBehind
        expr: max without (instance) (gfsfs_cluster_metalog_behind_seconds) > 5
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Losing the master's disk would lose the changes of {{ $value | humanizeDuration }}. `gfsfs status` tells why."

  - name: gfsfs-service
    rules:
      - alert: GfsfsNoLeader
        # The second half holds while no master of a cluster answers at all.
        expr: >
          max without (instance) (gfsfs_master_leader) == 0
          or (0 * max without (instance) (last_over_time(gfsfs_master_leader[1d])) unless max without (instance) (gfsfs_master_leader))
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No master leads, so every mount waits. Check the masters, and etcd if they use it."

      - alert: GfsfsNotWritable
        expr: max without (instance) (gfsfs_cluster_writable) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The cluster takes no writes. `gfsfs status` tells why."

      - alert: GfsfsMasterDown
        expr: up == 0 and last_over_time(gfsfs_master_leader[1d])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The master {{ $labels.instance }} does not answer."

      - alert: GfsfsStandbyNotReady
        expr: gfsfs_master_ready == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The master {{ $labels.instance }} could not take over. Its log tells why."

      - alert: GfsfsSlowCommits
        expr: histogram_quantile(0.99, rate(gfsfs_master_commit_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One commit in a hundred takes {{ $labels.instance }} over half a second. Check its disk, and etcd."

      - alert: GfsfsChunkserversDead
        expr: >
          max without (instance, state) (gfsfs_cluster_chunkservers{state="dead"})
          > max without (instance) (gfsfs_cluster_maintenance_chunkservers)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} chunkservers are dead. Start them, or run `gfsfs forget` on those that are gone."

      - alert: GfsfsDiskFailed
        expr: gfsfs_chunkserver_disk_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.disk }} of {{ $labels.instance }} is out of service."

      - alert: GfsfsDiskStalled
        expr: gfsfs_chunkserver_stalled == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A disk of {{ $labels.instance }} does not answer."

      - alert: GfsfsDiskSlow
        expr: gfsfs_chunkserver_disk_slow == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.disk }} of {{ $labels.instance }} is far slower than the others. New chunks avoid it where they can."

      - alert: GfsfsLinkSlow
        expr: gfsfs_chunkserver_link_slow == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Chunkserver {{ $labels.instance }} or its network is far slower than the others."

      - alert: GfsfsCertificateExpiring
        # Issued certificates are renewed halfway. With a tls_lifetime under 15d, lower the 7 days.
        expr: (gfsfs_tls_certificate_expiry_timestamp_seconds > 0) - time() < 7 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has less than a week left. Replace its --tls-cert, or see in its log why it gets no new one."

      - alert: GfsfsMirrorLate
        expr: max without (instance) (gfsfs_cluster_late_mirrors) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A mirror that this cluster is the {{ $labels.role }} of has fallen behind. `gfsfs status` names it; see the log of `gfsfs mirror`."

      - alert: GfsfsZoneLate
        expr: max without (instance) (gfsfs_cluster_zone_late) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Copies are late for a zone that their policy names. `gfsfs status` says how many bytes and seconds are behind."

      - alert: GfsfsZoneCannotBeLost
        # Raise the 15 minutes above the longest lag= in use. Silence it for a zone that is meant
        # to have the only copies of some files.
        expr: >
          max without (instance) (gfsfs_cluster_zone_sole_seconds) > 900
          or max without (instance) (gfsfs_cluster_zone_sole_metalog) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The loss of the zone {{ $labels.zone }} would lose data or metadata. `gfsfs status` says how much."

  - name: gfsfs-space
    rules:
      - alert: GfsfsTierSpilled
        expr: max without (instance) (gfsfs_cluster_spilled_bytes) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanize1024 }}B are outside their tier or zone, which is full or down. `gfsfs status` names it."

      - alert: GfsfsSpaceLow
        expr: max without (instance) (gfsfs_cluster_free_bytes / gfsfs_cluster_size_bytes) < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of the space is free, and repair needs room too."

      - alert: GfsfsSpaceRunningOut
        expr: >
          max without (instance) (gfsfs_cluster_free_bytes / gfsfs_cluster_size_bytes) < 0.3
          and max without (instance) (predict_linear(gfsfs_cluster_free_bytes[1h], 4 * 3600) and gfsfs_cluster_free_bytes) < 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "At this rate the cluster is full within 4 hours."

      - alert: GfsfsWritersWaitForCleaning
        expr: max without (instance) (rate(gfsfs_cluster_room_wait_seconds_total[5m])) > 0.25
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Writers are held to the pace of cleaning. Add room, or delete files or snapshots."

      - alert: GfsfsSpaceHeld
        # One alert for each of snapshots, the trash and dead bytes that takes a tenth of a full cluster.
        expr: >
          max without (instance) (gfsfs_cluster_used_bytes{by!="live"} / ignoring (by) group_left gfsfs_cluster_size_bytes) > 0.1
          and ignoring (by) max without (instance) (gfsfs_cluster_free_bytes / gfsfs_cluster_size_bytes) < 0.15
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Space is low, and {{ $value | humanizePercentage }} of it is used by: {{ $labels.by }}."

  - name: gfsfs-mounts
    rules:
      - alert: GfsfsMountDisconnected
        expr: gfsfs_mount_connected == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The mount {{ $labels.instance }} has no session with the master."

      - alert: GfsfsMountCutOff
        expr: max without (instance) (gfsfs_master_session_stalled_seconds) > 20
        labels: {severity: warning}
        annotations:
          summary: "The session {{ $labels.session }} cannot write to the chunkservers. `gfsfs status` names its mount."

      - alert: GfsfsMountHoldsOthersUp
        # A holdup ends within session_timeout, so the alert must outlast it.
        expr: max without (instance) (max_over_time(gfsfs_master_session_holdup_seconds[10m])) > 10
        labels: {severity: warning}
        annotations:
          summary: "The session {{ $labels.session }} has kept others waiting for {{ $value }} s. `gfsfs status` names its mount."

      - alert: GfsfsMountErrors
        expr: increase(gfsfs_mount_errors_total{errno="EIO"}[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Programs on {{ $labels.instance }} get I/O errors. The mount's log tells why."

      - alert: GfsfsMountLostWrites
        expr: increase(gfsfs_mount_write_losses_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The mount {{ $labels.instance }} had to give up writes. The programs were told with an error."
