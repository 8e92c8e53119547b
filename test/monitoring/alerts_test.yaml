# For promtool test rules. Each alert is seen quiet, and then firing.
rule_files: [../../config/prometheus/alerts.yaml]
tests:
  - name: a short pause is no alert
    interval: 1m
    input_series:
      - {series: 'ecvolume_ready{namespace="a",volume="v"}', values: 1x9 0x10}
    alert_rule_test:
      - {alertname: ECVolumeNotReady, eval_time: 14m}
      - alertname: ECVolumeNotReady
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: a, volume: v, severity: critical}
            exp_annotations: {summary: Volume a/v cannot be written.}

  - name: a volume that is not formatted has nothing to lose
    interval: 1m
    input_series:
      - {series: 'ecvolume_data_tolerance_shards{namespace="a",volume="v"}', values: 0x9 2x4 0x5}
      - {series: 'ecvolume_healthy_shards{namespace="a",volume="v"}', values: 0x9 6x4 4x5}
    alert_rule_test:
      - {alertname: ECVolumeHasNoRedundancy, eval_time: 9m}
      - alertname: ECVolumeHasNoRedundancy
        eval_time: 17m
        exp_alerts:
          - exp_labels: {namespace: a, volume: v, severity: critical}
            exp_annotations: {summary: Volume a/v survives no further loss.}

  - name: healing gets half an hour
    interval: 1m
    input_series:
      - {series: 'ecvolume_healthy_shards{namespace="a",volume="v"}', values: 6x9 5x40}
      - {series: 'ecvolume_shards{namespace="a",volume="v"}', values: 6x50}
    alert_rule_test:
      - {alertname: ECVolumeDegraded, eval_time: 39m}
      - alertname: ECVolumeDegraded
        eval_time: 40m
        exp_alerts:
          - exp_labels: {namespace: a, volume: v, severity: warning}
            exp_annotations: {summary: Volume a/v is short of healthy shards.}

  - name: an engine that waits
    interval: 1m
    input_series:
      - {series: 'ecvolume_engine_waiting{namespace="a",volume="v"}', values: 0x9 1x5}
    alert_rule_test:
      - {alertname: ECVolumeEngineWaiting, eval_time: 11m}
      - alertname: ECVolumeEngineWaiting
        eval_time: 12m
        exp_alerts:
          - exp_labels: {namespace: a, volume: v, severity: critical}
            exp_annotations: {summary: Writes to a/v are paused.}

  - name: one short wait is no alert, and many are, by their reason
    interval: 1m
    input_series:
      - {series: 'ecvolume_engine_waiting_for{namespace="a",volume="v",reason="Shards"}', values: 0x14 1 0x24}
      - {series: 'ecvolume_engine_waiting_for{namespace="a",volume="v",reason="Space"}', values: 0x29 1 0 1 0 1 0 1 0}
    alert_rule_test:
      - {alertname: ECVolumeStalling, eval_time: 20m}
      - alertname: ECVolumeStalling
        eval_time: 36m
        exp_alerts:
          - exp_labels: {namespace: a, volume: v, reason: Space, severity: warning}
            exp_annotations: {summary: I/O of a/v keeps waiting for space.}

  - name: one failed request is enough
    interval: 1m
    input_series:
      - {series: 'ecvolume_engine_request_failures_total{namespace="a",volume="v",operation="read"}', values: 0x9 1x5}
    alert_rule_test:
      - {alertname: ECVolumeRequestsFailing, eval_time: 9m}
      - alertname: ECVolumeRequestsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {namespace: a, volume: v, severity: critical}
            exp_annotations: {summary: Volume a/v returns I/O errors.}

  - name: a failed disk
    interval: 1m
    input_series:
      - {series: 'ecvolume_shard_failed{namespace="a",pod="p"}', values: 0x9 1x5}
    alert_rule_test:
      - {alertname: ECVolumeShardDiskFailed, eval_time: 9m}
      - alertname: ECVolumeShardDiskFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {namespace: a, pod: p, severity: warning}
            exp_annotations: {summary: The disk of a/p has failed.}

  - name: the cleaner gets time to make room
    interval: 1m
    input_series:
      - {series: 'ecvolume_shard_full{namespace="a",pod="p"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: ECVolumeShardDiskFull, eval_time: 14m}
      - alertname: ECVolumeShardDiskFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {namespace: a, pod: p, severity: warning}
            exp_annotations: {summary: The disk of a/p is full.}

  - name: old checksum failures are no alert
    interval: 1m
    input_series:
      - {series: 'ecvolume_shard_checksum_failures_total{namespace="a",pod="p"}', values: 7x9 8x5}
    alert_rule_test:
      - {alertname: ECVolumeChecksumFailures, eval_time: 9m}
      - alertname: ECVolumeChecksumFailures
        eval_time: 10m
        exp_alerts:
          - exp_labels: {namespace: a, pod: p, severity: warning}
            exp_annotations: {summary: The disk of a/p returned damaged data.}

  - name: a repair may fail once
    interval: 1m
    input_series:
      - {series: 'ecvolume_repair_failures_total', values: 0x59 1x9 3x5}
    alert_rule_test:
      - {alertname: ECVolumeJobsFailing, eval_time: 69m}
      - alertname: ECVolumeJobsFailing
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Repairs or scrubs are failing.}

  - name: a scrub may not
    interval: 1m
    input_series:
      - {series: 'ecvolume_scrub_failures_total', values: 0x9 1x5}
    alert_rule_test:
      - {alertname: ECVolumeJobsFailing, eval_time: 9m}
      - alertname: ECVolumeJobsFailing
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Repairs or scrubs are failing.}

  - name: the last operator goes
    interval: 1m
    input_series:
      - {series: 'up{job="ecvolume-operator",instance="1"}', values: 0x30}
      - {series: 'up{job="ecvolume-operator",instance="2"}', values: 1x14 0x15}
    alert_rule_test:
      - {alertname: ECVolumeOperatorDown, eval_time: 24m}
      - alertname: ECVolumeOperatorDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "No operator answers, so nothing heals."}

  - name: a long copy is no outage
    interval: 1m
    input_series:
      - {series: 'ecvolume_ready{namespace="shop",volume="data"}', values: 0x20}
      - {series: 'ecvolume_copying{namespace="shop",volume="data"}', values: 1x20}
    alert_rule_test:
      - {alertname: ECVolumeNotReady, eval_time: 20m}

  - name: snapshots crowd a volume's disks
    interval: 1m
    input_series:
      - {series: 'ecvolume_snapshot_bytes{namespace="shop",volume="data"}', values: 2147483648x20}
      - {series: 'ecvolume_snapshot_space_short{namespace="shop",volume="data"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: ECVolumeSnapshotsNeedSpace, eval_time: 14m}
      - alertname: ECVolumeSnapshotsNeedSpace
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, volume: data}
            exp_annotations: {summary: "The snapshots of shop/data hold 2GiB, and its disks are running short."}

  - name: schedules fail, with and without an earlier success
    interval: 1m
    input_series:
      - {series: 'ecvolume_schedule_failing{namespace="shop",schedule="nightly"}', values: 0x4 1x20}
      - {series: 'ecvolume_schedule_last_success_timestamp_seconds{namespace="shop",schedule="nightly"}', values: 1893456000x25}
      - {series: 'ecvolume_schedule_failing{namespace="shop",schedule="new"}', values: 0x4 1x20}
      - {series: 'ecvolume_schedule_last_success_timestamp_seconds{namespace="shop",schedule="new"}', values: 0x25}
    alert_rule_test:
      - {alertname: ECVolumeScheduleFailing, eval_time: 19m}
      - alertname: ECVolumeScheduleFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: shop, schedule: nightly}
            exp_annotations: {summary: "Schedule shop/nightly is failing. It last succeeded at 2030-01-01 00:00:00 +0000 UTC."}
          - exp_labels: {severity: warning, namespace: shop, schedule: new}
            exp_annotations: {summary: Schedule shop/new is failing. It has not succeeded for all its PVCs.}
