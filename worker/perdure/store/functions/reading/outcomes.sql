-- The last p_count minutes, hours or days, oldest first. Runs that are not yet tallied are counted on the spot,
-- so it is exact whether or not anything calls perdure.tally.
CREATE OR REPLACE FUNCTION perdure.outcomes(p_workspace text, p_flow text, p_tag text, p_per text, p_count int) RETURNS TABLE (
    at timestamptz, completed bigint, failed bigint, cancelled bigint, mean_ms float8, longest_ms float8
) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off SET timezone = 'UTC' AS $$
#variable_conflict use_column
DECLARE
    span interval := ('1 ' || p_per)::interval;
    since timestamptz := date_trunc(p_per, now()) - (p_count - 1) * span;
    untallied timestamptz := greatest(since, (SELECT until FROM perdure.tallied));
    flow_ids bigint[] := ARRAY(SELECT id FROM perdure.flows WHERE name = p_flow);
BEGIN
    RETURN QUERY
    SELECT moment, coalesce(completed, 0), coalesce(failed, 0), coalesce(cancelled, 0),
           (extract(epoch FROM took) * 1000 / (completed + failed + cancelled))::float8,
           (extract(epoch FROM longest) * 1000)::float8
    FROM generate_series(since, now(), span) moment LEFT JOIN (
        SELECT at, sum(completed)::bigint AS completed, sum(failed)::bigint AS failed,
               sum(cancelled)::bigint AS cancelled, sum(took) AS took, max(longest) AS longest
        FROM (
            SELECT at, flow_id, completed, failed, cancelled, took, longest FROM perdure.tallies
            WHERE workspace = p_workspace AND tag = coalesce(p_tag, '') AND per = p_per AND at >= since
            UNION ALL
            SELECT date_trunc(p_per, minute), flow_id, completed, failed, cancelled, took, longest
            FROM perdure.ended_between(untallied, 'infinity')
            WHERE workspace IS NOT DISTINCT FROM p_workspace AND tag = coalesce(p_tag, '')  -- so that no other index fits
        ) parts WHERE p_flow IS NULL OR flow_id = ANY (flow_ids) GROUP BY at
    ) sums ON at = moment
    ORDER BY moment;
END $$;
