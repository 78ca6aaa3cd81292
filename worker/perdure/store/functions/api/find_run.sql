-- The run that has this id, or else this key. NULL if there is none.
CREATE OR REPLACE FUNCTION perdure.find_run(p_workspace text, p_name text) RETURNS uuid LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    as_id uuid := substring(translate(p_name, '{-}', '') FROM '^[0-9a-fA-F]{32}$');
BEGIN
    RETURN coalesce(
        (SELECT id FROM perdure.runs WHERE id = as_id AND workspace = p_workspace),
        (SELECT id FROM perdure.runs WHERE workspace = p_workspace AND key = p_name)
    );
END $$;
