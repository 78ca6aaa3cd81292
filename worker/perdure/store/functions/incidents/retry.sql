-- Ends the back-off of the run's steps, or of those with the name or key p_step. Returns their keys.
CREATE OR REPLACE FUNCTION perdure.retry(p_workspace text, p_id uuid, p_step text, p_actor text) RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs := perdure.lock_run(p_workspace, p_id, 'retried', '{pending,running,waiting,paused}');
    keys text[];
    messages jsonb[];
BEGIN
    WITH due AS (
        UPDATE perdure.backoffs SET next_at = least(next_at, now())
        WHERE run_id = r.id AND (p_step IS NULL OR p_step IN (key, step)) RETURNING key, attempt
    )
    SELECT array_agg(key ORDER BY key),
           array_agg(jsonb_build_object('action', 'retry', 'key', key, 'attempt', attempt, 'by', p_actor))
    INTO keys, messages FROM due;
    IF keys IS NULL THEN
        RAISE 'Run % is %, and has no step% that is backing off.', r.id, r.status, coalesce(' "' || p_step || '"', '')
            USING ERRCODE = 'PD002';
    END IF;
    PERFORM perdure.intervene(r, messages);
    PERFORM perdure.record_control(p_workspace, p_id, p_actor, 'retry', left(array_to_string(keys, ', '), 1000));
    RETURN keys;
END $$;
