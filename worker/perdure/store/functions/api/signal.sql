-- Sends a signal from SQL. It is delivered if and when the caller's transaction commits.
CREATE OR REPLACE FUNCTION perdure.signal(run_id uuid, name text, payload jsonb DEFAULT NULL, workspace text DEFAULT 'default')
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM perdure.check_name(coalesce(name, ''), 'A signal''s name');
    PERFORM perdure.post_signal(workspace, run_id, name, perdure.json_value(payload, 'The signal', 1));
END $$;

-- Takes a run's key too, and an id that a driver sends as text.
CREATE OR REPLACE FUNCTION perdure.signal(run_id text, name text, payload jsonb DEFAULT NULL, workspace text DEFAULT 'default')
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target uuid := perdure.find_run(workspace, run_id);
BEGIN
    IF target IS NULL THEN
        RAISE 'There is no run % in workspace %.', run_id, workspace USING ERRCODE = 'PD001';
    END IF;
    PERFORM perdure.signal(target, name, payload, workspace);
END $$;
