# docs/monitoring.md says what to do about each alert.
groups:
  - name: ecvolume
    rules:
      - alert: ECVolumeNotReady
        expr: ecvolume_ready == 0 unless ecvolume_copying == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.namespace }}/{{ $labels.volume }} cannot be written.
      - alert: ECVolumeHasNoRedundancy
        expr: ecvolume_data_tolerance_shards <= 0 and ecvolume_healthy_shards > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.namespace }}/{{ $labels.volume }} survives no further loss.
      - alert: ECVolumeDegraded
        expr: ecvolume_healthy_shards < ecvolume_shards
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Volume {{ $labels.namespace }}/{{ $labels.volume }} is short of healthy shards.
      - alert: ECVolumeEngineWaiting
        expr: ecvolume_engine_waiting == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Writes to {{ $labels.namespace }}/{{ $labels.volume }} are paused.
      - alert: ECVolumeStalling
        expr: avg_over_time(ecvolume_engine_waiting_for[10m]) > 0.1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: I/O of {{ $labels.namespace }}/{{ $labels.volume }} keeps waiting for {{ $labels.reason | toLower }}.
      - alert: ECVolumeRequestsFailing
        expr: sum by (namespace, volume) (increase(ecvolume_engine_request_failures_total[10m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.namespace }}/{{ $labels.volume }} returns I/O errors.
      - alert: ECVolumeShardDiskFailed
        expr: ecvolume_shard_failed == 1
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.namespace }}/{{ $labels.pod }} has failed.
      - alert: ECVolumeShardDiskFull
        expr: ecvolume_shard_full == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.namespace }}/{{ $labels.pod }} is full.
      - alert: ECVolumeChecksumFailures
        expr: increase(ecvolume_shard_checksum_failures_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The disk of {{ $labels.namespace }}/{{ $labels.pod }} returned damaged data.
      - alert: ECVolumeJobsFailing
        expr: sum(increase(ecvolume_repair_failures_total[1h])) > 2 or sum(increase(ecvolume_scrub_failures_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Repairs or scrubs are failing.
      - alert: ECVolumeSnapshotsNeedSpace
        expr: ecvolume_snapshot_bytes and ecvolume_snapshot_space_short == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The snapshots of {{ $labels.namespace }}/{{ $labels.volume }} hold {{ $value | humanize1024 }}B, and its disks are running short.
      - alert: ECVolumeScheduleFailing
        expr: ecvolume_schedule_last_success_timestamp_seconds and ecvolume_schedule_failing == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: >-
            Schedule {{ $labels.namespace }}/{{ $labels.schedule }} is failing.
            {{ if gt $value 0.0 }}It last succeeded at {{ $value | humanizeTimestamp }}.{{ else }}It has not succeeded for all its PVCs.{{ end }}
      - alert: ECVolumeOperatorDown
        expr: absent(up{job="ecvolume-operator"} == 1)
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No operator answers, so nothing heals.
