# promtool test rules alerts.test.yml
# Each alert stays quiet through something harmless, and then fires once for two replicas.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'perdure_slots{job="perdure", instance="a"}', values: 8 8 stale}
      - {series: 'perdure_slots{job="perdure", instance="b"}', values: 8x20 stale}
    alert_rule_test:
      - {alertname: PerdureNoWorker, eval_time: 20m, exp_alerts: []}
      - alertname: PerdureNoWorker
        eval_time: 30m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No worker can be scraped, so probably no run makes progress.
              action: Start the workers, and read their log for why they ended. Runs wait for them; none is lost.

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
