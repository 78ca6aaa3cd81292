# promtool test rules alerts.test.yml
# Each alert stays quiet through something harmless, and then fires once for two replicas.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'perdure_slots{job="perdure", namespace="production", instance="a"}', values: 8 8 stale}
      - {series: 'perdure_slots{job="perdure", namespace="production", instance="b"}', values: 8x20 stale}
      - {series: 'perdure_slots{job="perdure", namespace="staging", instance="c"}', values: 8x40}
    alert_rule_test:
      - {alertname: PerdureNoWorker, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureNoWorker
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: perdure, namespace: production, severity: critical}
            exp_annotations: &no_worker
              summary: No worker can be scraped, so probably no run makes progress.
              action: Start the workers, and read their log for why they ended. Runs wait for them; none is lost.

  - interval: 1m
    input_series: []
    alert_rule_test:
      - alertname: PerdureNoWorker
        eval_time: 10m
        exp_alerts:
          - {exp_labels: {severity: critical}, exp_annotations: *no_worker}

  - interval: 1m
    input_series:
      - {series: 'perdure_database_up{job="perdure", instance="a"}', values: 1 0 1x17 0x20}
      - {series: 'perdure_database_up{job="perdure", instance="b"}', values: 1x40}
    alert_rule_test:
      - {alertname: PerdureDatabaseUnreachable, eval_time: 2m, exp_alerts: []}
      - alertname: PerdureDatabaseUnreachable
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: perdure, instance: a, severity: critical}
            exp_annotations:
              summary: Worker a cannot reach the database.
              action: Its /readyz gives the cause. It reconnects by itself, and needs no restart.

  - interval: 1m
    input_series:
      - {series: 'perdure_leases_lost_total{job="perdure", instance="a"}', values: 3x20 4x20}
      - {series: 'perdure_leases_lost_total{job="perdure", instance="b"}', values: 3x20 4x20}
    alert_rule_test:
      - {alertname: PerdureLeasesLost, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureLeasesLost
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: perdure, severity: warning}
            exp_annotations:
              summary: Workers are losing leases, so steps in flight run again.
              action: Look at perdure_heartbeat_delay_seconds, CPU throttling and the database's latency. If stalls cannot be helped, raise --lease.

  - interval: 1m
    input_series:
      - {series: 'perdure_replays_total{job="perdure", instance="a", reason="crashed"}', values: 0+1x20 30+10x20}
      - {series: 'perdure_replays_total{job="perdure", instance="b", reason="crashed"}', values: 0+1x20 30+10x20}
      - {series: 'perdure_replays_total{job="perdure", instance="a", reason="woken"}', values: 0+1000x41}
      - {series: 'perdure_replays_total{job="perdure", instance="b", reason="woken"}', values: 0+1000x41}
    alert_rule_test:
      - {alertname: PerdureReplaysSurging, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureReplaysSurging
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: perdure, reason: crashed, severity: warning}
            exp_annotations:
              summary: Many runs are being replayed, for the reason crashed.
              action: Look in the workers' log for "run released", and on their machines for out-of-memory kills.

  - interval: 1m
    input_series:
      - {series: 'perdure_backlog_age_seconds{job="perdure", instance="a"}', values: 200x20 400x20}
      - {series: 'perdure_backlog_age_seconds{job="perdure", instance="b"}', values: 200x20 400x20}
    alert_rule_test:
      - {alertname: PerdureBacklogOld, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureBacklogOld
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: perdure, severity: warning}
            exp_annotations:
              summary: Runs have been waiting for a slot for more than five minutes.
              action: Add replicas or slots. If the slots are held by steps that hang, give those a timeout.

  - interval: 1m
    input_series:
      - {series: 'perdure_runs_unserved{job="perdure", instance="a"}', values: 3x5 0x13 3x20}
      - {series: 'perdure_runs_unserved{job="perdure", instance="b"}', values: 3x5 0x13 3x20}
    alert_rule_test:
      - {alertname: PerdureRunsUnserved, eval_time: 5m, exp_alerts: []}
      - alertname: PerdureRunsUnserved
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: perdure, severity: critical}
            exp_annotations:
              summary: No live worker serves the version of 3 ready runs.
              action: '`perdure doctor` names the versions. Deploy a worker that still has them, or cancel the runs.'

  - interval: 1m
    input_series:
      - {series: 'perdure_runs_paused{job="perdure", instance="a", cause="diverged"}', values: 0x19 2x20}
      - {series: 'perdure_runs_paused{job="perdure", instance="b", cause="diverged"}', values: 0x19 2x20}
      - {series: 'perdure_runs_paused{job="perdure", instance="a", cause="operator"}', values: 5x40}
      - {series: 'perdure_runs_paused{job="perdure", instance="b", cause="operator"}', values: 5x40}
    alert_rule_test:
      - {alertname: PerdureRunsPaused, eval_time: 15m, exp_alerts: []}
      - alertname: PerdureRunsPaused
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: perdure, cause: diverged, severity: warning}
            exp_annotations:
              summary: 2 runs are paused, by the cause diverged.
              action: '`perdure runs --status paused` gives each one''s reason. Fix that, then `perdure resume RUN`.'

  - interval: 1m
    input_series:
      - {series: 'perdure_checkpoint_lag_seconds{job="perdure", instance="a"}', values: 14x20 75+60x20}
      - {series: 'perdure_checkpoint_lag_seconds{job="perdure", instance="b"}', values: 14x20 75+60x20}
    alert_rule_test:
      - {alertname: PerdureCheckpointsLagging, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureCheckpointsLagging
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: perdure, severity: warning}
            exp_annotations:
              summary: Checkpoints are behind, and journals are growing. No result is at risk.
              action: Look in the workers' log for "checkpoint put off", and check the store with `perdure doctor --storage URL`.

  - interval: 1m
    input_series:
      - {series: 'perdure_triggers_failing{job="perdure", instance="a"}', values: 1x10 0x8 2x20}
      - {series: 'perdure_triggers_failing{job="perdure", instance="b"}', values: 1x10 0x8 2x20}
    alert_rule_test:
      - {alertname: PerdureTriggerFailing, eval_time: 10m, exp_alerts: []}
      - alertname: PerdureTriggerFailing
        eval_time: 38m
        exp_alerts:
          - exp_labels: {job: perdure, severity: warning}
            exp_annotations:
              summary: 2 triggers keep failing, so their flows may not be starting.
              action: '`perdure triggers` shows the last error of each.'

  - interval: 1m
    input_series:
      - {series: 'perdure_flows_safety_paused{job="perdure", instance="a"}', values: 0x20 2x20}
      - {series: 'perdure_flows_safety_paused{job="perdure", instance="b"}', values: 0x20 2x20}
    alert_rule_test:
      - {alertname: PerdureSafetyPause, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureSafetyPause
        eval_time: 21m
        exp_alerts:
          - exp_labels: {job: perdure, severity: critical}
            exp_annotations:
              summary: The safety breaker has paused 2 flows, which take no new runs.
              action: '`perdure flows` says which limit was reached. Remove the cause, then `perdure clear FLOW`.'

  - interval: 1m
    input_series:
      - {series: 'perdure_oldest_snapshot_age_seconds{job="perdure", instance="a"}', values: 0+60x45}
      - {series: 'perdure_oldest_snapshot_age_seconds{job="perdure", instance="b"}', values: 0+60x45}
    alert_rule_test:
      - {alertname: PerdureOldSnapshot, eval_time: 30m, exp_alerts: []}
      - alertname: PerdureOldSnapshot
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: perdure, severity: warning}
            exp_annotations:
              summary: A transaction has held vacuum back for half an hour, which slows claims.
              action: Find it in pg_stat_activity, by the oldest backend_xmin, and end it.

  - interval: 1m
    input_series:
      - {series: 'perdure_flow_runs_total{job="perdure", instance="a", flow="pay", status="completed"}', values: 0+20x20 403+3x30}
      - {series: 'perdure_flow_runs_total{job="perdure", instance="b", flow="pay", status="completed"}', values: 0+20x20 403+3x30}
      - {series: 'perdure_flow_runs_total{job="perdure", instance="a", flow="pay", status="failed"}', values: 0+1x51}
      - {series: 'perdure_flow_runs_total{job="perdure", instance="b", flow="pay", status="failed"}', values: 0+1x51}
      - {series: 'perdure_flow_runs_total{job="perdure", instance="a", flow="rare", status="failed"}', values: 0x40 1x10}
    alert_rule_test:
      - {alertname: PerdureFlowFailing, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureFlowFailing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {job: perdure, flow: pay, severity: critical}
            exp_annotations:
              summary: 25% of the runs of pay are failing.
              action: '`perdure failures` groups them by step and code. `perdure suspend --flow FLOW` holds new runs while you fix that.'

  - interval: 1m
    input_series:
      - {series: 'perdure_flow_runs_retrying{job="perdure", instance="a", flow="pay"}', values: 30x50}
      - {series: 'perdure_flow_runs_retrying{job="perdure", instance="b", flow="pay"}', values: 30x50}
      - {series: 'perdure_flow_runs_total{job="perdure", instance="a", flow="pay", status="completed"}', values: 0+20x20 400x30}
      - {series: 'perdure_flow_runs_total{job="perdure", instance="b", flow="pay", status="completed"}', values: 0+20x20 400x30}
    alert_rule_test:
      - {alertname: PerdureFlowRetrying, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureFlowRetrying
        eval_time: 40m
        exp_alerts:
          - exp_labels: {job: perdure, flow: pay, severity: warning}
            exp_annotations:
              summary: 30 runs of pay are retrying a step, and few complete.
              action: '`perdure failures` gives the error. `perdure suspend --flow FLOW` saves their retries until it is fixed.'

  - interval: 1m
    input_series:
      - {series: 'perdure_schedule_overdue_seconds{job="perdure", instance="a", flow="pay"}', values: 0 600 0x18 0+60x20}
      - {series: 'perdure_schedule_overdue_seconds{job="perdure", instance="b", flow="pay"}', values: 0 600 0x18 0+60x20}
    alert_rule_test:
      - {alertname: PerdureScheduleOverdue, eval_time: 6m, exp_alerts: []}
      - alertname: PerdureScheduleOverdue
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: perdure, flow: pay, severity: critical}
            exp_annotations:
              summary: A schedule of pay has not fired when it should have.
              action: '`perdure triggers` shows its last error, or the run that it waits for. Also look in the workers'' log for "the sidecar died".'

  - interval: 1m
    input_series:
      - {series: 'perdure_schedule_skipped_ticks{job="perdure", instance="a", flow="pay"}', values: 1 2 3 1 2 3 1 2 3 1 2 3 1 2 3 1 2 3 1 2 3 1+1x30}
      - {series: 'perdure_schedule_skipped_ticks{job="perdure", instance="b", flow="pay"}', values: 1 2 3 1 2 3 1 2 3 1 2 3 1 2 3 1 2 3 1 2 3 1+1x30}
    alert_rule_test:
      - {alertname: PerdureScheduleSkipping, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureScheduleSkipping
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: perdure, flow: pay, severity: warning}
            exp_annotations:
              summary: A schedule of pay does not fire, because its last run has not ended.
              action: '`perdure triggers` names the run. Let it finish, or cancel it.'

  - interval: 1m
    input_series:
      - {series: 'perdure_schedule_failed_runs{job="perdure", instance="a", flow="pay"}', values: 1x20 2x20}
      - {series: 'perdure_schedule_failed_runs{job="perdure", instance="b", flow="pay"}', values: 1x20 2x20}
    alert_rule_test:
      - {alertname: PerdureScheduleFailing, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureScheduleFailing
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: perdure, flow: pay, severity: warning}
            exp_annotations:
              summary: The latest runs of a schedule of pay have all failed.
              action: '`perdure runs --flow FLOW --status failed` lists them.'
