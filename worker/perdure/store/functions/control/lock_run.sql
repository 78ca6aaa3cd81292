-- Locks a run for an operator's action, and raises unless the run has one of the allowed statuses.
CREATE OR REPLACE FUNCTION perdure.lock_run(p_workspace text, p_id uuid, p_action text, p_allowed perdure.status[])
RETURNS perdure.runs LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs;
BEGIN
    SELECT * INTO r FROM perdure.runs WHERE id = p_id AND workspace = p_workspace FOR UPDATE;
    IF NOT FOUND THEN
        RAISE 'There is no run % in workspace %.', p_id, p_workspace USING ERRCODE = 'PD001';
    ELSIF r.status <> ALL (p_allowed) THEN
        RAISE 'Run % is %, so it cannot be %.%', p_id, r.status, p_action,
            CASE WHEN r.continued_as IS NULL THEN ''
                 ELSE format(' It goes on as run %s.', perdure.latest(coalesce(r.origin_id, r.id))) END
            USING ERRCODE = 'PD002';
    END IF;
    RETURN r;
END $$;
