# Gauges of the whole database are the same on every replica, so rules take their max.
# `cluster`, `namespace` and `job` tell one database's workers from another's; you need not have all three. If you use
# another label for that, such as `env`, add it to every `by`.
groups:
  - name: perdure
    rules:
      - alert: PerdureNoWorker
        # A deployment that had workers within the last day, and has none now. Or else no worker was seen at all.
        expr: |
          group by (cluster, namespace, job) (last_over_time(perdure_slots[1d]))
            unless group by (cluster, namespace, job) (perdure_slots)
          or absent_over_time(perdure_slots[1d])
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
        expr: sum by (cluster, namespace, job) (increase(perdure_leases_lost_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Workers are losing leases, so steps in flight run again.
          action: Look at perdure_heartbeat_delay_seconds, CPU throttling and the database's latency. If stalls cannot be helped, raise --lease.

      - alert: PerdureReplaysSurging
        expr: sum by (cluster, namespace, job, reason) (increase(perdure_replays_total{reason=~"lease_expired|crashed|step_killed|evicted|storage"}[10m])) > 50
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Many runs are being replayed, for the reason {{ $labels.reason }}.
          action: Look in the workers' log for "run released", and on their machines for out-of-memory kills.

      - alert: PerdureBacklogOld
        expr: max by (cluster, namespace, job) (perdure_backlog_age_seconds) > 300
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Runs have been waiting for a slot for more than five minutes.
          action: Add replicas or slots. If the slots are held by steps that hang, give those a timeout.

      - alert: PerdureFlowFailing
        # More than a tenth of its runs, and more than two.
        expr: |
          sum by (cluster, namespace, job, flow) (increase(perdure_flow_runs_total{status="failed"}[15m]))
            / sum by (cluster, namespace, job, flow) (increase(perdure_flow_runs_total[15m])) > 0.1
          and sum by (cluster, namespace, job, flow) (increase(perdure_flow_runs_total{status="failed"}[15m])) > 2.5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: '{{ $value | humanizePercentage }} of the runs of {{ $labels.flow }} are failing.'
          action: '`perdure failures` groups them by step and code. `perdure suspend --flow FLOW` holds new runs while you fix that.'

      - alert: PerdureFlowRetrying
        # At least five runs, and more than have completed lately. A busy flow always has a few.
        expr: |
          max by (cluster, namespace, job, flow) (perdure_flow_runs_retrying) >= 5
          unless max by (cluster, namespace, job, flow) (perdure_flow_runs_retrying)
            <= sum by (cluster, namespace, job, flow) (increase(perdure_flow_runs_total{status="completed"}[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} runs of {{ $labels.flow }} are retrying a step, and few complete.'
          action: '`perdure failures` gives the error. `perdure suspend --flow FLOW` saves their retries until it is fixed.'

      - alert: PerdureScheduleOverdue
        expr: max by (cluster, namespace, job, flow) (perdure_schedule_overdue_seconds) > 120
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: A schedule of {{ $labels.flow }} has not fired when it should have.
          action: '`perdure triggers` shows its last error, or the run that it waits for. Also look in the workers'' log for "the sidecar died".'

      - alert: PerdureScheduleSkipping
        # The count falls whenever a tick fires, so a schedule that is only quicker than its runs stays quiet.
        expr: |
          max by (cluster, namespace, job, flow) (perdure_schedule_skipped_ticks) > 0
          unless max by (cluster, namespace, job, flow) (resets(perdure_schedule_skipped_ticks[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A schedule of {{ $labels.flow }} does not fire, because its last run has not ended.
          action: '`perdure triggers` names the run. Let it finish, or cancel it.'

      - alert: PerdureScheduleFailing
        # A schedule's runs may be too few for PerdureFlowFailing.
        expr: max by (cluster, namespace, job, flow) (perdure_schedule_failed_runs) >= 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The latest runs of a schedule of {{ $labels.flow }} have all failed.
          action: '`perdure runs --flow FLOW --status failed` lists them.'

      - alert: PerdureRunsUnserved
        expr: max by (cluster, namespace, job) (perdure_runs_unserved) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No live worker serves the version of {{ $value }} ready runs.
          action: '`perdure doctor` names the versions. Deploy a worker that still has them, or cancel the runs.'

      - alert: PerdureRunsPaused
        expr: max by (cluster, namespace, job, cause) (perdure_runs_paused{cause!~"operator|safety"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} runs are paused, by the cause {{ $labels.cause }}.'
          action: '`perdure runs --status paused` gives each one''s reason. Fix that, then `perdure resume RUN`.'

      - alert: PerdureCheckpointsLagging
        expr: max by (cluster, namespace, job) (perdure_checkpoint_lag_seconds) > 120
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Checkpoints are behind, and journals are growing. No result is at risk.
          action: Look in the workers' log for "checkpoint put off", and check the store with `perdure doctor --storage URL`.

      - alert: PerdureTriggerFailing
        expr: max by (cluster, namespace, job) (perdure_triggers_failing) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: '{{ $value }} triggers keep failing, so their flows may not be starting.'
          action: '`perdure triggers` shows the last error of each.'

      - alert: PerdureSafetyPause
        expr: max by (cluster, namespace, job) (perdure_flows_safety_paused) > 0
        labels: {severity: critical}
        annotations:
          summary: The safety breaker has paused {{ $value }} flows, which take no new runs.
          action: '`perdure flows` says which limit was reached. Remove the cause, then `perdure clear FLOW`.'

      - alert: PerdureOldSnapshot
        expr: max by (cluster, namespace, job) (perdure_oldest_snapshot_age_seconds) > 1800
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A transaction has held vacuum back for half an hour, which slows claims.
          action: Find it in pg_stat_activity, by the oldest backend_xmin, and end it.
