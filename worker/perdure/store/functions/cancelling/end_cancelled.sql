-- Ends a run as cancelled or, with a NULL p_reason, as failed for its deadline. p_note says what went wrong in its
-- clean-up. If the flow has p_cleaned_up, the runs that it spawned meanwhile go on. Returns whether there are messages
-- to deliver.
CREATE OR REPLACE FUNCTION perdure.end_cancelled(
    r perdure.runs, p_reason text, p_note text DEFAULT NULL, p_cleaned_up bool DEFAULT false, p_log bytea DEFAULT NULL
) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    posted bool;
BEGIN
    IF r.has_dependents AND NOT p_cleaned_up THEN
        PERFORM perdure.cancel_spawned(r);
    END IF;
    IF p_reason IS NULL THEN
        RETURN perdure.fail_run(r.id, 'DEADLINE', concat_ws(' ', format(
            'The run passed its deadline, %s.', to_char(r.deadline AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS "UTC"')
        ), p_note), p_log);
    END IF;
    posted := perdure.end_run(
        r.id, 'cancelled', p_reason => coalesce(rtrim(p_reason, '.') || '. ' || p_note, p_reason), p_log => p_log
    );
    PERFORM perdure.note_end(r.id);
    RETURN posted;
END $$;
