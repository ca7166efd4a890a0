# For `promtool test rules`. Each alert is silent at one time, and fires at a later one.
rule_files: [../../../monitoring/alerts.yml]
evaluation_interval: 1m
tests:
  # One of two pools ceases to be scraped.
  - interval: 1m
    input_series:
      - {series: 'peelfs_up{mountpoint="/pool"}', values: 1x9 stale}
      - {series: 'peelfs_up{mountpoint="/other"}', values: 1x40}
    alert_rule_test:
      - {alertname: PeelfsMetricsAbsent, eval_time: 15m}
      - alertname: PeelfsMetricsAbsent
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, mountpoint: /pool}
            exp_annotations: {summary: "No metrics come from a pool, so no other alert can. Check `peelfs web`, and that the pool is mounted."}
  # A restart of the daemon is no alarm.
  - interval: 1m
    input_series:
      - {series: 'peelfs_up{mountpoint="/pool"}', values: 1 0 0 1x6 0x20}
    alert_rule_test:
      - {alertname: PeelfsDown, eval_time: 3m}
      - alertname: PeelfsDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, mountpoint: /pool}
            exp_annotations: {summary: "/pool is not mounted, or its daemon does not answer."}
  - interval: 1m
    input_series:
      - {series: 'peelfs_damaged_files{mountpoint="/pool"}', values: 0x9 3x20}
    alert_rule_test:
      - {alertname: PeelfsDataLoss, eval_time: 9m}
      - alertname: PeelfsDataLoss
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, mountpoint: /pool}
            exp_annotations: {summary: "3 files of /pool cannot be read in full. `peelfs status` lists them."}
  # A pool that never had redundancy has lost none.
  - interval: 1m
    input_series:
      - {series: 'peelfs_tolerance_remaining{mountpoint="/pool"}', values: 1x9 0x20}
      - {series: 'peelfs_tolerance_configured{mountpoint="/pool"}', values: 2x30}
      - {series: 'peelfs_tolerance_remaining{mountpoint="/other"}', values: 0x30}
      - {series: 'peelfs_tolerance_configured{mountpoint="/other"}', values: 0x30}
    alert_rule_test:
      - {alertname: PeelfsNoRedundancy, eval_time: 9m}
      - alertname: PeelfsNoRedundancy
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, mountpoint: /pool}
            exp_annotations: {summary: "No more disks of /pool may fail. `peelfs status` says what to do."}
  - interval: 1m
    input_series:
      - {series: 'peelfs_sound{mountpoint="/pool"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: PeelfsDegraded, eval_time: 12m}
      - alertname: PeelfsDegraded
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, mountpoint: /pool}
            exp_annotations: {summary: "/pool is degraded. `peelfs status` says what to do."}
  - interval: 1m
    input_series:
      - {series: 'peelfs_lapse{mountpoint="/pool", name="scrub"}', values: 1x30}
    alert_rule_test:
      - {alertname: PeelfsNotHappening, eval_time: 10m}
      - alertname: PeelfsNotHappening
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, mountpoint: /pool, name: scrub}
            exp_annotations: {summary: "Not happening on /pool: scrub. `peelfs status` says why."}
  - interval: 1m
    input_series:
      - {series: 'peelfs_risk{mountpoint="/pool", name="pool-full"}', values: 0x9 1x20}
      - {series: 'peelfs_risk{mountpoint="/pool", name="pool-nearly-full"}', values: 1x9 0x20}
    alert_rule_test:
      - {alertname: PeelfsFull, eval_time: 9m}
      - alertname: PeelfsFull
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, mountpoint: /pool, name: pool-full}
            exp_annotations: {summary: "/pool is full."}
  - interval: 1m
    input_series:
      - {series: 'peelfs_risk{mountpoint="/pool", name="pool-nearly-full"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PeelfsNearlyFull, eval_time: 20m}
      - alertname: PeelfsNearlyFull
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, mountpoint: /pool, name: pool-nearly-full}
            exp_annotations: {summary: "/pool has reached 90% of its size."}
  # An old stall, and a mount that begins the count anew, are no alarm.
  - interval: 1m
    input_series:
      - {series: 'peelfs_disk_stalls_total{path="/d1"}', values: 2x4 0x4 1x20}
    alert_rule_test:
      - {alertname: PeelfsDiskStalled, eval_time: 9m}
      - alertname: PeelfsDiskStalled
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, path: /d1}
            exp_annotations: {summary: "/d1 has stalled. Check its drive and cable."}
  - interval: 1m
    input_series:
      - {series: 'peelfs_disk_risk{path="/d1", name="disk-slow"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PeelfsDiskSlow, eval_time: 20m}
      - alertname: PeelfsDiskSlow
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, path: /d1, name: disk-slow}
            exp_annotations: {summary: "/d1 is much slower than the other disks."}
  - interval: 1m
    input_series:
      - {series: 'peelfs_disk_risk{path="/d1", name="disk-failing"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PeelfsDiskFailing, eval_time: 9m}
      - alertname: PeelfsDiskFailing
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: warning, path: /d1, name: disk-failing}
            exp_annotations: {summary: "The SMART data of /d1 foretells failure. `peelfs status` has it."}
  - interval: 1m
    input_series:
      - {series: 'peelfs_disk_read_errors_total{path="/d1"}', values: 4x30}
      - {series: 'peelfs_disk_write_errors_total{path="/d1"}', values: 0x30}
      - {series: 'peelfs_disk_checksum_errors_total{path="/d1"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: PeelfsDiskErrors, eval_time: 9m}
      - alertname: PeelfsDiskErrors
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, path: /d1}
            exp_annotations: {summary: "/d1 has given errors or damaged bytes in the last hour."}
