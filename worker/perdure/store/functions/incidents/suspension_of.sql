-- The suspension that holds a run back, if there is one: one that is in force, or else one that has yet to let it out.
CREATE OR REPLACE FUNCTION perdure.suspension_of(p_run uuid, p_workspace text, p_flow bigint) RETURNS perdure.suspensions
LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (
        SELECT s FROM perdure.flows f, perdure.suspensions s
        WHERE f.id = p_flow AND s.workspace = p_workspace COLLATE "default"
          AND s.name = CASE s.kind WHEN 'flow' THEN f.name ELSE f.queue END
          AND (s.lifted_at IS NULL OR EXISTS (SELECT FROM perdure.suspended_runs WHERE run_id = p_run))
        ORDER BY s.lifted_at NULLS FIRST, s.kind LIMIT 1
    );
END $$;
