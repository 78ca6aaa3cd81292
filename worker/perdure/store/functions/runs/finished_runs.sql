-- The outcomes of those of p_ids that have finished, following continue_as to the end of each chain. A run that does
-- not exist is returned with a NULL status.
CREATE OR REPLACE FUNCTION perdure.finished_runs(p_workspace text, p_ids uuid[])
RETURNS TABLE (id text, status text, output bytea, error bytea, reason text) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    SELECT wanted::text, newest.status::text, newest.output, newest.error, newest.reason
    FROM unnest(p_ids) wanted
    LEFT JOIN LATERAL (
        SELECT workspace, CASE WHEN continued_as IS NULL THEN id ELSE perdure.latest(coalesce(origin_id, id)) END AS newest
        FROM perdure.runs WHERE id = wanted LIMIT 1
    ) named ON named.workspace = p_workspace
    LEFT JOIN LATERAL (
        SELECT status, output, error, reason, finished_at FROM perdure.runs WHERE id = named.newest LIMIT 1
    ) newest ON true
    WHERE named.newest IS NULL OR newest.finished_at IS NOT NULL;
END $$;
