-- Sends a signal from SQL. It is delivered if and when the caller's transaction commits.
CREATE OR REPLACE FUNCTION perdure.signal(run_id uuid, name text, payload jsonb DEFAULT NULL, workspace text DEFAULT 'default')
RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM perdure.check_name(coalesce(name, ''), 'A signal''s name');
    PERFORM perdure.post_signal(workspace, run_id, name, perdure.json_value(payload, 'The signal', 1));
END $$;

-- For drivers that send an id as text.
CREATE OR REPLACE FUNCTION perdure.signal(run_id text, name text, payload jsonb DEFAULT NULL, workspace text DEFAULT 'default')
RETURNS void LANGUAGE sql
RETURN perdure.signal(run_id::uuid, name, payload, workspace);
