-- The newest run of the chain that a run belongs to, or NULL if the workspace has no such run.
CREATE OR REPLACE FUNCTION perdure.newest(p_workspace text, p_id uuid) RETURNS uuid LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN (
        SELECT CASE WHEN continued_as IS NULL THEN id ELSE perdure.latest(coalesce(origin_id, id)) END
        FROM perdure.runs WHERE id = p_id AND workspace = p_workspace
    );
END $$;
