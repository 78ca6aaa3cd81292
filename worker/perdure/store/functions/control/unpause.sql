-- Puts a paused run back in the queue. The caller has locked its row.
CREATE OR REPLACE FUNCTION perdure.unpause(p_id uuid) RETURNS void LANGUAGE sql
BEGIN ATOMIC
    UPDATE perdure.runs SET
        status = CASE WHEN epoch = 0 THEN 'pending' ELSE 'running' END::perdure.status,
        claim_reason = CASE WHEN epoch = 0 THEN claim_reason ELSE 'resumed' END, resuming = epoch > 0,
        ready_at = CASE WHEN not_before IS NULL THEN now() END, wake_at = not_before, not_before = NULL,
        step_budgets = step_budgets + (paused_by = 'safety' AND epoch > 0)::int,
        reason = NULL, paused_by = NULL, diverged_builds = NULL, crashes = 0, lapses = 0
    WHERE id = p_id;
END;
