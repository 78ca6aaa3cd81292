-- Works out why perdure.exchange did not apply a write, and returns one of the verdicts that are listed there.
CREATE OR REPLACE FUNCTION perdure.refusal(w perdure.write, p_ends bool) RETURNS int LANGUAGE plpgsql AS $$
DECLARE
    verdict int := (
        SELECT CASE
            WHEN status = 'cancelled' THEN -3
            WHEN epoch <> w.epoch THEN -2
            WHEN coalesce(h.commits, r.commits) = w.number AND (token = w.token OR p_ends) THEN mail
            WHEN status = 'failed' AND deadline <= finished_at THEN -3
            WHEN token = w.token AND h.commits = w.number - 1 THEN -1
        END FROM perdure.runs r LEFT JOIN perdure.heads h ON h.run_id = r.id WHERE id = w.run_id
    );
BEGIN
    IF verdict >= 0 THEN
        PERFORM perdure.wait_for_standby(w.run_id);
    END IF;
    RETURN coalesce(verdict, -2);
END $$;
