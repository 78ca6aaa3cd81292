-- Every schedule that is switched on, and how it fares. `overdue` is the seconds since it should have fired.
CREATE OR REPLACE VIEW perdure.schedule_health AS
SELECT s.workspace, s.flow, s.name, s.source, p.name IS NOT NULL AS paused,
    CASE WHEN p.name IS NULL THEN greatest(0, extract(epoch FROM now() - t.tick_at))::float8 ELSE 0 END AS overdue,
    coalesce(t.skipped, 0) AS skipped, perdure.failed_in_a_row(t.recent_runs) AS failed_runs
FROM (
    SELECT workspace, flow, flow AS name, source FROM perdure.live_triggers WHERE type = 'schedule' AND enabled
    UNION ALL
    SELECT workspace, flow, source, source FROM perdure.triggers WHERE run IS NOT NULL
) s
LEFT JOIN perdure.triggers t ON (t.workspace, t.flow, t.type, t.source) = (s.workspace, s.flow, 'schedule', s.source)
LEFT JOIN perdure.paused_schedules p ON (p.workspace, p.name) = (s.workspace, s.name);
