-- Resumes a paused run, or withdraws a request to pause that its worker has not yet acted on.
CREATE OR REPLACE FUNCTION perdure.resume(p_workspace text, p_id uuid) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs := perdure.lock_run(p_workspace, p_id, 'resumed', enum_range(NULL::perdure.status));
BEGIN
    IF r.pause_requested THEN
        UPDATE perdure.runs SET pause_requested = false WHERE id = r.id;
    ELSE
        PERFORM perdure.lock_run(p_workspace, p_id, 'resumed', '{paused}');
        PERFORM perdure.unpause(r.id);
    END IF;
END $$;
