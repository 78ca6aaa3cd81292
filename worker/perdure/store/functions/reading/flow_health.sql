-- For each flow, how many of its runs are in each state now, counted up to p_most, and how many ended in the last
-- p_count minutes, hours or days.
CREATE OR REPLACE FUNCTION perdure.flow_health(p_workspace text, p_per text, p_count int, p_most int) RETURNS TABLE (
    flow text, queued bigint, running bigint, waiting bigint, paused bigint, retrying bigint, since timestamptz,
    completed bigint, failed bigint, replayed bigint
) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off
SET timezone = 'UTC' AS $$
#variable_conflict use_column
DECLARE
    began timestamptz := date_trunc(p_per, now()) - (p_count - 1) * ('1 ' || p_per)::interval;
    untallied timestamptz := greatest(began, (SELECT until FROM perdure.tallied));
BEGIN
    RETURN QUERY
    SELECT f.name, open.counts[1], open.counts[2], open.counts[3], open.counts[4], (
            SELECT count(*) FROM (
                SELECT DISTINCT created_at, run_id FROM perdure.backoffs WHERE workspace = p_workspace AND flow = f.name
                ORDER BY created_at, run_id LIMIT p_most
            ) few
        ), began, f.completed, f.failed, coalesce(replays.count, 0)
    FROM (
        SELECT name, coalesce(sum(completed), 0)::bigint AS completed, coalesce(sum(failed), 0)::bigint AS failed
        FROM perdure.flows LEFT JOIN (
            SELECT flow_id, sum(completed) AS completed, sum(failed) AS failed FROM (
                SELECT flow_id, completed, failed FROM perdure.tallies
                WHERE workspace = p_workspace AND tag = '' AND per = p_per AND at >= began
                UNION ALL
                SELECT flow_id, completed, failed FROM perdure.ended_between(untallied, 'infinity')
                WHERE workspace IS NOT DISTINCT FROM p_workspace AND tag = ''  -- so that no other index fits
            ) parts GROUP BY flow_id
        ) ended ON flow_id = id
        WHERE workspace IN ('', p_workspace) GROUP BY name
    ) f LEFT JOIN (
        SELECT original.flow, count(DISTINCT original.run_id) FROM perdure.runs replay, LATERAL (
            SELECT flow, run_id FROM perdure.failures WHERE run_id = replay.replay_of AND finished_at >= began LIMIT 1
        ) original
        WHERE replay.workspace = p_workspace AND replay.replay_of IS NOT NULL AND replay.created_at >= began GROUP BY 1
    ) replays ON replays.flow = f.name, LATERAL (
        SELECT array_agg((
            SELECT count(*) FROM (
                SELECT FROM perdure.runs
                WHERE workspace = p_workspace COLLATE "C" AND flow = f.name COLLATE "C" AND status = wanted LIMIT p_most
            ) few
        ) ORDER BY place) AS counts
        FROM unnest('{pending, running, waiting, paused}'::perdure.status[]) WITH ORDINALITY given (wanted, place)
    ) open
    ORDER BY f.name;
END $$;
