# Alert rules for Prometheus, on the metrics of `peelfs web` or `peelfs status --prometheus`.
groups:
  - name: peelfs
    rules:
      - alert: PeelfsMetricsAbsent
        expr: absent(peelfs_up) or (max_over_time(peelfs_up[1d]) unless peelfs_up)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No metrics come from a pool, so no other alert can. Check `peelfs web`, and that the pool is mounted.
      - alert: PeelfsDown
        expr: peelfs_up == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.mountpoint }} is not mounted, or its daemon does not answer."
      - alert: PeelfsDataLoss
        expr: peelfs_damaged_files > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} files of {{ $labels.mountpoint }} cannot be read in full. `peelfs status` lists them."
      - alert: PeelfsNoRedundancy
        expr: peelfs_tolerance_remaining == 0 and peelfs_tolerance_configured > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "No more disks of {{ $labels.mountpoint }} may fail. `peelfs status` says what to do."
      - alert: PeelfsDegraded
        expr: peelfs_sound == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.mountpoint }} is degraded. `peelfs status` says what to do."
      # A backup that has failed or is overdue, a schedule of snapshots, a scrub, an alert program, and the like.
      - alert: PeelfsNotHappening
        expr: peelfs_lapse == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Not happening on {{ $labels.mountpoint }}: {{ $labels.name }}. `peelfs status` says why."
      - alert: PeelfsFull
        expr: peelfs_risk{name="pool-full"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.mountpoint }} is full."
      - alert: PeelfsNearlyFull
        expr: peelfs_risk{name="pool-nearly-full"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.mountpoint }} has reached 90% of its size."
      # A stall may begin and end between two scrapes, so this goes by their count.
      - alert: PeelfsDiskStalled
        expr: increase(peelfs_disk_stalls_total[30m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} has stalled. Check its drive and cable."
      - alert: PeelfsDiskSlow
        expr: peelfs_disk_risk{name="disk-slow"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} is much slower than the other disks."
      - alert: PeelfsDiskFailing
        expr: peelfs_disk_risk{name="disk-failing"} == 1
        labels: {severity: warning}
        annotations:
          summary: "The SMART data of {{ $labels.path }} foretells failure. `peelfs status` has it."
      - alert: PeelfsDiskErrors
        expr: >-
          increase(peelfs_disk_read_errors_total[1h]) + increase(peelfs_disk_write_errors_total[1h])
          + increase(peelfs_disk_checksum_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.path }} has given errors or damaged bytes in the last hour."
