-- Locks the newest run of p_id's chain for an operator's action, and raises unless it has one of the allowed statuses.
CREATE OR REPLACE FUNCTION perdure.lock_run(p_workspace text, p_id uuid, p_action text, p_allowed perdure.status[])
RETURNS perdure.runs LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs;
BEGIN
    -- The commit that this waits for may be the one that continues the run. Then the action is for the next one.
    LOOP
        SELECT * INTO r FROM perdure.runs WHERE id = (SELECT perdure.newest(p_workspace, p_id)) FOR UPDATE;
        EXIT WHEN r.continued_as IS NULL OR r.id = perdure.newest(p_workspace, p_id);
    END LOOP;
    IF r.id IS NULL THEN
        RAISE 'There is no run % in workspace %.', p_id, p_workspace USING ERRCODE = 'PD001';
    ELSIF r.status <> ALL (p_allowed) AND r.id = p_id THEN
        RAISE 'Run % is %, so it cannot be %.', p_id, r.status, p_action USING ERRCODE = 'PD002';
    ELSIF r.status <> ALL (p_allowed) THEN
        RAISE 'Run % went on as run %, which is %, so it cannot be %.', p_id, r.id, r.status, p_action USING ERRCODE = 'PD002';
    END IF;
    RETURN r;
END $$;
