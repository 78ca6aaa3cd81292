-- A workspace's suspensions, or the one of this kind and name. It is volatile, so that a statement which has just
-- changed one sees that.
CREATE OR REPLACE FUNCTION perdure.list_suspensions(p_workspace text, p_kind text, p_name text) RETURNS TABLE (
    kind text, name text, by text, reason text, suspended_at timestamptz, lifted_at timestamptz, rate float8, held bigint
) LANGUAGE plpgsql AS $$
BEGIN
    RETURN QUERY
    SELECT s.kind, s.name, s.actor, s.reason, s.suspended_at, s.lifted_at, s.rate, (
        SELECT count(*) FROM (
            SELECT FROM perdure.suspended_flows f, LATERAL (
                SELECT run_id FROM perdure.suspended_runs WHERE flow_id = f.flow_id AND workspace = f.workspace OFFSET 0
            ) h
            WHERE (f.workspace, f.kind, f.name) = (s.workspace, s.kind, s.name)
              AND (SELECT r.status < 'paused' FROM perdure.runs r WHERE r.id = h.run_id)
            LIMIT 10000
        ) counted)
    FROM perdure.suspensions s
    WHERE s.workspace = p_workspace AND (p_kind IS NULL OR (s.kind, s.name) = (p_kind, p_name))
    ORDER BY s.suspended_at;
END $$;
