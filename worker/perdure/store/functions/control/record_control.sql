-- Adds an action to the audit trail of the run that was named, and to that of the run of its chain that it reached.
CREATE OR REPLACE FUNCTION perdure.record_control(p_workspace text, p_id uuid, p_actor text, p_action text, p_detail text DEFAULT NULL)
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM perdure.record(p_workspace, id, p_actor, p_action, p_detail)
    FROM (SELECT p_id UNION SELECT perdure.newest(p_workspace, p_id)) concerned (id);
END $$;
