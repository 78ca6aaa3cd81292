-- Sets aside every ready run that a suspension covers, except one whose row is locked.
CREATE OR REPLACE FUNCTION perdure.set_aside_all(p_workspace text, p_kind text, p_name text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM perdure.set_aside(ARRAY(
        SELECT r.id FROM perdure.suspended_flows s, LATERAL (
            SELECT id FROM perdure.runs
            WHERE flow_id = s.flow_id AND ready_at IS NOT NULL AND workspace = p_workspace COLLATE "C" FOR UPDATE SKIP LOCKED
        ) r WHERE (s.workspace, s.kind, s.name) = (p_workspace, p_kind, p_name)
    ));
END $$;
