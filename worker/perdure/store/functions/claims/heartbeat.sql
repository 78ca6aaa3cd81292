-- Renews a daemon's leases, and reports on each run. With a NULL p_lease it only reports. `held` is NULL for a run
-- whose row is locked: that lease was not renewed this time, but is not lost. Tokens are compared with IS NOT DISTINCT
-- FROM so that the planner uses the primary key. `pause_requested` is also true for a run that is suspended, and
-- one that was ended at its deadline is reported as cancelled.
CREATE OR REPLACE FUNCTION perdure.heartbeat(p_ids uuid[], p_tokens bigint[], p_elapsed float8[], p_lease float8)
RETURNS TABLE (held bool, status perdure.status, mail int, pause_requested bool) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    WITH mine AS (
        SELECT * FROM unnest(p_ids, p_tokens, p_elapsed) WITH ORDINALITY mine (id, token, elapsed, place)
    ), renewed AS (
        UPDATE perdure.runs r SET
            lease_until = clock_timestamp() + make_interval(secs => p_lease), elapsed = greatest(r.elapsed, mine.elapsed)
        FROM mine, LATERAL (
            SELECT ctid FROM perdure.runs WHERE id = mine.id AND token IS NOT DISTINCT FROM mine.token AND p_lease IS NOT NULL
            FOR NO KEY UPDATE SKIP LOCKED
        ) locked
        -- By address, since a plan that was made on a small table would join on the key by reading all rows.
        WHERE r.ctid = locked.ctid
        RETURNING mine.place, true AS held, r.status, r.mail, r.pause_requested, r.workspace, r.flow_id
    ), others AS (
        SELECT mine.place, CASE WHEN r.token IS DISTINCT FROM mine.token THEN false END,
               CASE WHEN r.status = 'failed' AND r.deadline <= r.finished_at THEN 'cancelled' ELSE r.status END,
               r.mail, r.pause_requested, r.workspace, r.flow_id
        FROM mine LEFT JOIN LATERAL (SELECT * FROM perdure.runs WHERE id = mine.id LIMIT 1) r ON true
        WHERE mine.place NOT IN (SELECT place FROM renewed)
    )
    SELECT held, status, mail, pause_requested OR (workspace, flow_id) IN (
        SELECT workspace, flow_id FROM perdure.suspended_flows WHERE lifted_at IS NULL)
    FROM (SELECT * FROM renewed UNION ALL SELECT * FROM others) each_run ORDER BY place;
END $$;
