# A server counts some faults as it starts, before Prometheus has seen the counter at zero, and `increase` misses those.
# So an alert on a rare fault also fires if the count is not the one last seen over 15 minutes ago, or the process is new.
groups:
  - name: rangewatch
    rules:
      - record: rangewatch:newly_started
        expr: rangewatch_start_time_seconds unless rangewatch_start_time_seconds == last_over_time(rangewatch_start_time_seconds[1d] offset 15m)
      - alert: RangewatchDown
        expr: up{job="rangewatch"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: The server does not answer.}
      - alert: RangewatchRestarting
        expr: changes(rangewatch_start_time_seconds[15m]) >= 3
        labels: {severity: critical}
        annotations: {summary: The server keeps restarting. That can hide it from the alerts that wait.}
      - alert: RangewatchLogCut
        expr: rangewatch_log_cut_bytes > 0 and on (job, instance) rangewatch:newly_started
        labels: {severity: warning}
        annotations: {summary: The server has started with a log that was cut. Its first lines say whether confirmed records are lost.}
      - alert: RangewatchStorageFailing
        expr: rangewatch_storage_failing == 1
        labels: {severity: critical}
        annotations: {summary: The log cannot be written and records are refused. Free some disk space.}
      # Give the servers of each group a job of their own.
      - alert: RangewatchNoLeader
        expr: max by (job) (rangewatch_group_leader and rangewatch_group_member == 1) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: No server of the group leads and all writes are refused. Their logs say why.}
      - alert: RangewatchStandbyBehind
        expr: rangewatch_group_lag_seconds > 30 or rangewatch_group_failing == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: A server is far behind its group or cannot use NATS. It could not take over.}
      - alert: RangewatchHistoryLost
        expr: rangewatch_history_failing == 1 or increase(rangewatch_history_dropped_bytes_total{cause="disk"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: History cannot be written or is being deleted early. Free some disk space.}
      - alert: RangewatchCheckpointFailed
        expr: |
          increase(rangewatch_checkpoints_total{outcome="failed"}[15m]) > 0
          or (rangewatch_checkpoints_total{outcome="failed"} > 0
            unless rangewatch_checkpoints_total{outcome="failed"} == last_over_time(rangewatch_checkpoints_total{outcome="failed"}[1d] offset 15m))
          or (rangewatch_checkpoints_total{outcome="failed"} > 0 and on (job, instance) rangewatch:newly_started)
        labels: {severity: warning}
        annotations: {summary: A checkpoint failed. The log grows until one succeeds.}
      - alert: RangewatchSaturated
        expr: avg by (instance) (rate(rangewatch_worker_busy_seconds_total[5m])) > 0.85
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
      - alert: RangewatchConnectorStalled
        expr: rangewatch_connector_stalled_seconds > 120
        labels: {severity: critical}
        annotations: {summary: A connector has been failing for two minutes. Its log lines say why.}
      - alert: RangewatchConnectorBehind
        expr: rangewatch_connector_lag_events > 10000 and rangewatch_connector_lag_events > on (job, instance) group_left 0.5 * rangewatch_retained_events
        for: 2m
        labels: {severity: warning}
        annotations: {summary: A sink is halfway to a gap.}
      - alert: RangewatchConnectorLostData
        expr: |
          increase(rangewatch_connector_losses_total[15m]) > 0
          or (rangewatch_connector_losses_total > 0
            unless rangewatch_connector_losses_total == last_over_time(rangewatch_connector_losses_total[1d] offset 15m))
          or (rangewatch_connector_losses_total > 0 and on (job, instance) rangewatch:newly_started)
          or increase(rangewatch_connector_gap_events_total[15m]) > 0
          or (rangewatch_connector_gap_events_total > 0
            unless rangewatch_connector_gap_events_total == last_over_time(rangewatch_connector_gap_events_total[1d] offset 15m))
          or (rangewatch_connector_gap_events_total > 0 and on (job, instance) rangewatch:newly_started)
        labels: {severity: warning}
        annotations: {summary: A broker has lost unread messages or a sink has missed events.}
      - alert: RangewatchClusterStalled
        expr: rangewatch_cluster_stalled_seconds > 60
        labels: {severity: critical}
        annotations: {summary: A process of the cluster has made no progress for a minute.}
      - alert: RangewatchClusterBehind
        expr: rangewatch_cluster_backlog_messages > 1000 and deriv(rangewatch_cluster_backlog_messages[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Records reach the cluster faster than it applies them.}
