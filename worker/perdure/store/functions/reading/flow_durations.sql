-- The histograms of a flow and of its steps since a time, for each minute, hour or day. The step '' is the flow itself,
-- whose runs that are not yet tallied are counted on the spot. So one period may have two rows.
CREATE OR REPLACE FUNCTION perdure.flow_durations(p_workspace text, p_flow text, p_per text, p_since timestamptz)
RETURNS TABLE (step text, at timestamptz, counts jsonb) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    untallied timestamptz := greatest(p_since, (SELECT until FROM perdure.tallied));
BEGIN
    RETURN QUERY
    SELECT step, at, counts FROM perdure.durations
    WHERE workspace = p_workspace AND flow = p_flow AND per = p_per AND at >= p_since
    UNION ALL
    SELECT '', at, jsonb_object_agg(bucket, count) FROM (
        SELECT date_trunc(p_per, at, 'UTC') AS at, bucket, sum(count) AS count FROM perdure.ended_durations(untallied, 'infinity')
        WHERE workspace IS NOT DISTINCT FROM p_workspace AND flow IS NOT DISTINCT FROM p_flow  -- so that no other index fits
        GROUP BY 1, 2
    ) summed GROUP BY at;
END $$;
