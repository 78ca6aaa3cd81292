-- Suspends a flow or a queue. Doing so again changes who did it and why, and stops its runs from being let out.
CREATE OR REPLACE FUNCTION perdure.suspend(p_workspace text, p_kind text, p_name text, p_reason text, p_actor text)
RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO perdure.suspensions AS s (workspace, kind, name, actor, reason)
    VALUES (p_workspace, p_kind, p_name, p_actor, p_reason)
    ON CONFLICT (workspace, kind, name) DO UPDATE SET
        actor = p_actor, reason = p_reason, lifted_at = NULL, rate = NULL, next_at = NULL,
        suspended_at = CASE WHEN s.lifted_at IS NULL THEN s.suspended_at ELSE now() END;
    PERFORM perdure.record(
        p_workspace, NULL, p_actor, 'suspend',
        nullif(concat_ws(': ', CASE p_kind WHEN 'queue' THEN 'queue ' || p_name END, p_reason), ''),
        CASE p_kind WHEN 'flow' THEN p_name END);
    RETURN p_name;
END $$;
