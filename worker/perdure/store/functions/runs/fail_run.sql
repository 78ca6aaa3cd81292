-- Fails a run, whose row is locked, for a cause that the database has found. Returns what perdure.end_run does.
CREATE OR REPLACE FUNCTION perdure.fail_run(p_id uuid, p_code text, p_message text, p_log bytea DEFAULT NULL)
RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    posted bool := perdure.end_run(p_id, 'failed', p_log => p_log, p_error => perdure.json_value(jsonb_build_object(
        'code', p_code, 'message', p_message, 'provider_status', NULL, 'retryable', false, 'detail', NULL, 'step', NULL,
        'traceback', NULL
    ), 'The error', 1));
BEGIN
    PERFORM perdure.note_end(p_id);
    RETURN posted;
END $$;
