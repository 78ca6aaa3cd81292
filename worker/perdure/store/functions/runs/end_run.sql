-- Ends one run, whose row is already locked. See perdure.end_runs.
CREATE OR REPLACE FUNCTION perdure.end_run(
    p_id uuid, p_status perdure.status, p_output bytea DEFAULT NULL, p_error bytea DEFAULT NULL,
    p_reason text DEFAULT NULL, p_log bytea DEFAULT NULL, p_continued_as uuid DEFAULT NULL
) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    RETURN perdure.end_runs(ARRAY[ROW(p_id, p_status, p_output, p_error, p_reason, p_log, p_continued_as)::perdure.run_end]);
END $$;
