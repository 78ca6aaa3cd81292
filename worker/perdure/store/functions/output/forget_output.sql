-- Deletes what runs have beside their logs: their streams, their progress, and their places in the queues of limits.
CREATE OR REPLACE FUNCTION perdure.forget_output(p_runs uuid[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM perdure.stream_items WHERE run_id = ANY (p_runs);
    DELETE FROM perdure.progress WHERE run_id = ANY (p_runs);
    DELETE FROM perdure.limit_waiters WHERE run_id = ANY (p_runs);
END $$;
