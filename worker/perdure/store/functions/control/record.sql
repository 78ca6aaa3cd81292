-- Adds a line to the audit trail. Call it in the statement that acts, so that a refused action leaves no record.
CREATE OR REPLACE FUNCTION perdure.record(
    p_workspace text, p_run uuid, p_actor text, p_action text, p_detail text DEFAULT NULL, p_flow text DEFAULT NULL
) RETURNS void LANGUAGE sql
BEGIN ATOMIC
    INSERT INTO perdure.audit (workspace, run_id, flow, actor, action, detail)
    VALUES (p_workspace, p_run, p_flow, p_actor, p_action, p_detail);
END;
