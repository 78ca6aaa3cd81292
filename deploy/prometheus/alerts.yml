# Gauges of the whole database are the same on every replica, so rules take their max.
# `job` tells one database's workers from another's.
groups:
  - name: perdure
    rules:
      - alert: PerdureNoWorker
        expr: absent(perdure_slots)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker can be scraped, so probably no run makes progress.
          action: Start the workers, and read their log for why they ended. Runs wait for them; none is lost.

      - alert: PerdureDatabaseUnreachable
        expr: perdure_database_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Worker {{ $labels.instance }} cannot reach the database.
          action: Its /readyz gives the cause. It reconnects by itself, and needs no restart.

      - alert: PerdureLeasesLost
        expr: sum by (job) (increase(perdure_leases_lost_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Workers are losing leases, so steps in flight run again.
          action: Look at perdure_heartbeat_delay_seconds, CPU throttling and the database's latency. If stalls cannot be helped, raise --lease.

      - alert: PerdureReplaysSurging
        expr: sum by (job, reason) (increase(perdure_replays_total{reason=~"lease_expired|crashed|step_killed|storage"}[10m])) > 50
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Many runs are being replayed, for the reason {{ $labels.reason }}.
          action: Look in the workers' log for "run released", and on their machines for out-of-memory kills.

      - alert: PerdureBacklogOld
        expr: max by (job) (perdure_backlog_age_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Runs have been waiting for a slot for more than five minutes.
          action: Add replicas or slots. If the slots are held by steps that hang, give those a timeout.

      - alert: PerdureRunsUnserved
        expr: max by (job) (perdure_runs_unserved) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No live worker serves the version of {{ $value }} ready runs.
          action: '`perdure doctor` names the versions. Deploy a worker that still has them, or cancel the runs.'

      - alert: PerdureRunsPaused
        expr: max by (job, cause) (perdure_runs_paused{cause!~"operator|safety"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} runs are paused, by the cause {{ $labels.cause }}.'
          action: '`perdure runs --status paused` gives each one''s reason. Fix that, then `perdure resume RUN`.'

      - alert: PerdureCheckpointsLagging
        expr: max by (job) (perdure_checkpoint_lag_seconds) > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Checkpoints are behind, and journals are growing. No result is at risk.
          action: Look in the workers' log for "checkpoint put off", and check the store with `perdure doctor --storage URL`.

      - alert: PerdureTriggerFailing
        expr: max by (job) (perdure_triggers_failing) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} triggers keep failing, so their flows may not be starting.'
          action: '`perdure triggers` shows the last error of each.'

      - alert: PerdureSafetyPause
        expr: max by (job) (perdure_flows_safety_paused) > 0
        labels: {severity: critical}
        annotations:
          summary: The safety breaker has paused {{ $value }} flows, which take no new runs.
          action: '`perdure flows` says which limit was reached. Remove the cause, then `perdure clear FLOW`.'

      - alert: PerdureOldSnapshot
        expr: max by (job) (perdure_oldest_snapshot_age_seconds) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A transaction has held vacuum back for half an hour, which slows claims.
          action: Find it in pg_stat_activity, by the oldest backend_xmin, and end it.
