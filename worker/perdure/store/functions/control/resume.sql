-- Resumes a paused run, or withdraws a request to pause that its worker has not yet acted on.
CREATE OR REPLACE FUNCTION perdure.resume(p_workspace text, p_id uuid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    UPDATE perdure.runs SET pause_requested = false WHERE id = p_id AND workspace = p_workspace AND pause_requested;
    IF NOT FOUND THEN
        PERFORM perdure.lock_run(p_workspace, p_id, 'resumed', '{paused}');
        PERFORM perdure.unpause(p_id);
    END IF;
END $$;
