groups:
  - name: oftener
    rules:
      - alert: OftenerDown
        expr: up{job="oftener"} == 0 or absent(up{job="oftener"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: oftener does not answer. Look at the pod's events and its log.
      - alert: OftenerNotReady
        expr: up{job="oftener"} == 1 unless on (job, instance) oftener_sketches
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: oftener is still recovering its data directory, or catching up with its cluster.
      - alert: OftenerCannotWrite
        expr: increase(oftener_storage_failures_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Writing the {{ $labels.operation }} fails. The disk, or JetStream, is probably full."
      - alert: OftenerDataDamaged
        expr: oftener_damaged > 0
        labels: { severity: critical }
        annotations:
          summary: Some stored data is damaged and not served. The log names it.
      - alert: OftenerNoQuorum
        expr: oftener_cluster_trouble{cause="no_quorum"} > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: JetStream has no quorum or cannot be reached, so writes fail. Look at the NATS servers.
      - alert: OftenerReplicaHalted
        expr: oftener_cluster_trouble{cause="halted"} > 0
        labels: { severity: critical }
        annotations:
          summary: A server has stopped applying the cluster's log. Its own log says why; it may need an upgrade.
      - alert: OftenerSyncInDoubt
        expr: oftener_cluster_trouble{cause="no_fsync"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: JetStream may acknowledge before fsync. Set its sync_interval to always, and name its monitors.
      - alert: OftenerJetStreamFillingUp
        expr: oftener_cluster_trouble{cause="low_space"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: Less than a fifth of a JetStream limit is left for writes. The server's log names the limit.
      - alert: OftenerCallsFail
        expr: >-
          sum without (code, method) (rate(oftener_rpc_duration_seconds_count{code=~"UNKNOWN|INTERNAL|UNAVAILABLE|DATA_LOSS"}[5m]))
          / sum without (code, method) (rate(oftener_rpc_duration_seconds_count[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: More than 1% of calls fail through no fault of their callers.
      - alert: OftenerCallsSlow
        expr: >-
          histogram_quantile(0.99, sum without (code) (rate(oftener_rpc_duration_seconds_bucket{method=~"Insert|Query|TopK"}[5m]))) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "1% of {{ $labels.method }} calls take more than 250 ms."
      - alert: OftenerDiskSlow
        expr: histogram_quantile(0.99, rate(oftener_fsync_duration_seconds_bucket[5m])) > 0.1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: 1% of fsyncs take more than 100 ms, and every durable write waits for one.
      - alert: OftenerVolumeFillingUp
        expr: >-
          kubelet_volume_stats_available_bytes{persistentvolumeclaim=~"data-.*oftener.*"}
          / kubelet_volume_stats_capacity_bytes < 0.15
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Less than 15% of the volume is free. Writes stop when it is full.
      - alert: OftenerLogGrows
        expr: oftener_log_size_bytes > 2^30
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Checkpoints do not keep up with the log, so a restart would be slow.
      - alert: OftenerMemoryNearlyUsed
        expr: oftener_memory_used_bytes / oftener_memory_limit_bytes > 0.85
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Sketches take more than 85% of max-memory. Creating and merging will soon be refused.
      - alert: OftenerOracleFails
        expr: increase(oftener_oracle_failures_total{fault="oracle"}[2m]) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: The oracle does not answer, so lcms and optlcms refuse new keys.
      - alert: OftenerCredentialsStale
        expr: oftener_credentials_stale > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.files }} have changed but cannot be used, so the former stay in use."
      - alert: OftenerSketchCrowded
        expr: oftener_sketches_crowded > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: A sketch has too many keys for its memory. `oftener list` names it, with a size that would do.
      - alert: OftenerSketchDrifts
        expr: oftener_sketches_drift > 0.2
        for: 15m
        labels: { severity: info }
        annotations:
          summary: A learned sketch's stream has changed, which costs accuracy. `oftener list` names it, and says what to do.
      - alert: OftenerTenantNearQuota
        expr: oftener_tenants_near_quota > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "A tenant uses 90% of its {{ $labels.quota }}. `oftener tenant list` shows which."
      - alert: OftenerQuotaRefuses
        expr: rate(oftener_quota_refusals_total[5m]) > 0
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "A tenant keeps being refused by its {{ $labels.quota }}. `oftener tenant list` shows which."
