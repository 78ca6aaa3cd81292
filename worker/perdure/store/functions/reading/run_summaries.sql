-- Runs as lists show them. `reason` says why a run is blocked, also where that is not stored but follows from other
-- rows.
CREATE OR REPLACE VIEW perdure.run_summaries AS
SELECT id, workspace, flow, version, key, status::text, resuming, epoch, priority, tags, spent, error, parent_id,
       continued_as, replay_of, created_at, started_at, finished_at,
    CASE
        WHEN finished_at IS NOT NULL OR status = 'paused' THEN reason
        WHEN cleanup_until IS NOT NULL OR awaits_key IS NOT NULL OR outcome_of IS NOT NULL
            THEN perdure.lifecycle_reason(runs)
        WHEN lease_until < now() THEN format('Worker %s has stopped renewing its lease; another will take over', worker)
        WHEN pause_requested THEN 'Pausing at the next step boundary'
        WHEN EXISTS (SELECT FROM perdure.suspensions) AND perdure.is_suspended(id, workspace, flow_id)
            THEN concat_ws('. ', perdure.suspension_reason(id, workspace, flow_id), nullif(rtrim(reason, '.'), ''))
        WHEN token IS NOT NULL THEN reason
        ELSE concat_ws('. ',
            CASE
                WHEN ready_at IS NULL AND epoch = 0
                    THEN 'Starts at ' || to_char(wake_at AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS "UTC"')
                WHEN ready_at IS NULL OR status <> 'waiting' THEN rtrim(reason, '.')
            END,
            CASE
                WHEN NOT perdure.is_served(flow_id)
                    THEN format('No live worker serves %s version %s', flow, version) || coalesce((
                        SELECT ', which needs ' || string_agg(used, ', ') FROM perdure.flows f, unnest(f.uses) used
                        WHERE f.id = flow_id AND NOT EXISTS (
                            SELECT FROM perdure.workers WHERE live_until > now() AND used = ANY (offers))
                          AND EXISTS (SELECT FROM perdure.workers WHERE live_until > now())
                    ), '')
                WHEN gate <> '' THEN format('Held back by the flow''s %s limit', gate::jsonb ->> 0)
                WHEN ready_at IS NOT NULL THEN 'Waiting for a free slot'
            END)
    END AS reason,
    cleanup_until IS NOT NULL AND finished_at IS NULL AS cancelling,
    substr(exclusive_key, strpos(exclusive_key, '/') + 1) AS exclusive,
    CASE WHEN awaits_key IS NOT NULL AND finished_at IS NULL THEN perdure.key_holder(workspace, exclusive_key) END AS held_by,
    deadline
FROM perdure.runs;
