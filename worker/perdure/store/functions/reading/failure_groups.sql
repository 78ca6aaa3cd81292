-- The runs that are retrying, and those that failed since the filter's `ended_since`, grouped by flow, step and code.
-- The largest groups come first. `message` and `run_id` are those of a group's latest failure.
CREATE OR REPLACE FUNCTION perdure.failure_groups(p_workspace text, p_filter jsonb, p_limit int) RETURNS TABLE (
    flow text, step text, code text, retrying bigint, failed bigint, replayed bigint, first_seen timestamptz,
    last_seen timestamptz, message text, run_id text
) LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    f perdure.run_filter := jsonb_populate_record(NULL::perdure.run_filter, p_filter);
    -- The conditions that only a run's own row can answer.
    others jsonb := p_filter - '{flow, step, error, retrying, ended_since}'::text[];
BEGIN
    RETURN QUERY
    WITH seen AS (
        SELECT * FROM perdure.troubles t
        WHERE t.workspace = p_workspace AND (f.retrying IS NULL OR t.retrying)
          AND t.ended_at >= coalesce(f.ended_since, '-infinity') AND (f.flow IS NULL OR t.flow = f.flow)
          AND (f.step IS NULL OR f.step IN (t.step, t.key)) AND (f.error IS NULL OR t.code = f.error)
    ), kept AS (
        SELECT * FROM seen WHERE others = '{}'
        UNION ALL
        SELECT * FROM seen WHERE others <> '{}'
          AND run_id IN (SELECT unnest(perdure.keep_matching(p_workspace, others, ARRAY(SELECT run_id FROM seen))))
    ), per_run AS (  -- a loop may be retrying one step several times over
        SELECT flow, step, code, run_id, retrying, min(first_seen) AS first_seen, max(last_seen) AS last_seen
        FROM kept GROUP BY 1, 2, 3, 4, 5
    ), groups AS (
        SELECT flow, step, code, count(*) FILTER (WHERE retrying) AS retrying, count(*) FILTER (WHERE NOT retrying) AS failed,
            count((SELECT true FROM perdure.runs WHERE replay_of = per_run.run_id LIMIT 1)) AS replayed,
            min(first_seen) AS first_seen, max(last_seen) AS last_seen,
            (array_agg(run_id ORDER BY last_seen DESC))[1] AS latest
        FROM per_run GROUP BY 1, 2, 3 ORDER BY count(*) DESC, 1, 2, 3 LIMIT p_limit
    )
    SELECT g.flow, nullif(g.step, '-'), g.code, g.retrying, g.failed,
        g.replayed, g.first_seen, g.last_seen,
        coalesce(
            (SELECT b.message FROM perdure.backoffs b WHERE b.run_id = g.latest AND b.step = g.step AND b.code = g.code
             ORDER BY b.failed_at DESC LIMIT 1),
            (SELECT perdure.stored_field(error, '{message}') #>> '{}' FROM perdure.runs WHERE id = g.latest), ''
        ), g.latest::text
    FROM groups g ORDER BY g.retrying + g.failed DESC, 1, 2, 3;
END $$;
