-- What an unfinished run says while a suspension holds it back, or else NULL.
CREATE OR REPLACE FUNCTION perdure.suspension_reason(p_run uuid, p_workspace text, p_flow bigint) RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
    s perdure.suspensions := perdure.suspension_of(p_run, p_workspace, p_flow);
BEGIN
    RETURN CASE
        WHEN s.name IS NULL THEN NULL
        WHEN s.lifted_at IS NULL
            THEN format('Its %s %s is suspended by %s', s.kind, s.name, s.actor) || coalesce(': ' || rtrim(s.reason, '.'), '')
        ELSE format('Its %s %s is no longer suspended, and it waits for its turn', s.kind, s.name)
    END;
END $$;
