-- Sends a signal from SQL. It is delivered if and when the caller's transaction commits. A repeat with the same name
-- and key is dropped.
CREATE OR REPLACE FUNCTION perdure.signal(
    run_id uuid, name text, payload jsonb DEFAULT NULL, workspace text DEFAULT 'default', key text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM perdure.check_name(coalesce(name, ''), 'A signal''s name'), perdure.check_name(key, 'A key');
    PERFORM perdure.post_signal(workspace, run_id, name, perdure.json_value(payload, 'The signal', 1), key, false, NULL);
END $$;

-- Takes a run's key too, and an id that a driver sends as text.
CREATE OR REPLACE FUNCTION perdure.signal(
    run_id text, name text, payload jsonb DEFAULT NULL, workspace text DEFAULT 'default', key text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    target uuid := perdure.find_run(workspace, run_id);
BEGIN
    IF target IS NULL THEN
        RAISE 'There is no run % in workspace %.', run_id, workspace USING ERRCODE = 'PD001';
    END IF;
    PERFORM perdure.signal(target, name, payload, workspace, key);
END $$;
