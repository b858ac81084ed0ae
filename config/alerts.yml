groups:
  - name: rangewatch
    rules:
      - alert: RangewatchDown
        expr: up{job="rangewatch"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: The server does not answer.}
      - alert: RangewatchStorageFailing
        expr: rangewatch_storage_failing == 1
        labels: {severity: critical}
        annotations: {summary: The log cannot be written and records are refused. Free some disk space.}
      - alert: RangewatchCheckpointFailed
        expr: increase(rangewatch_checkpoints_total{outcome="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: A checkpoint failed. The log grows until one succeeds.}
      - alert: RangewatchSaturated
        expr: avg by (instance) (rate(rangewatch_worker_busy_microseconds_total[5m])) / 1e6 > 0.85
        for: 10m
        labels: {severity: warning}
        annotations: {summary: The workers are nearly always busy. Senders will soon be slowed.}
      - alert: RangewatchSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(rangewatch_latency_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Events come more than a quarter of a second after their reports.}
      - alert: RangewatchSubscriberBehind
        expr: rangewatch_subscriber_lag_events > 0.5 * rangewatch_retained_events and rangewatch_subscriber_lag_events > 10000
        for: 2m
        labels: {severity: warning}
        annotations: {summary: A subscriber is halfway to a gap.}
      - alert: RangewatchLosingInput
        expr: sum by (instance) (rate(rangewatch_rejected_total[5m])) + sum by (instance) (rate(rangewatch_udp_dropped_total[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Records are rejected or datagrams are dropped.}
