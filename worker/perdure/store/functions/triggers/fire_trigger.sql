-- Starts the run for a webhook or an e-mail. If an earlier delivery had the same key, it returns that one's run.
CREATE OR REPLACE FUNCTION perdure.fire_trigger(p_workspace text, p_type text, p_source text, p_run jsonb)
RETURNS uuid LANGUAGE plpgsql AS $$
DECLARE
    started uuid := (perdure.create_runs(p_workspace, jsonb_build_array(p_run)))[1];
BEGIN
    IF started = (p_run ->> 'id')::uuid THEN
        INSERT INTO perdure.triggers (workspace, flow, type, source, last_success_at, last_run)
        VALUES (p_workspace, p_run ->> 'flow', p_type, p_source, now(), started)
        ON CONFLICT (workspace, flow, type, source) DO UPDATE SET last_success_at = now(), last_run = started, failures = 0;
        PERFORM perdure.meter(p_workspace, (p_run ->> 'flow_id')::bigint, 1, 0);
    END IF;
    RETURN started;
END $$;
