-- Makes this transaction's commit wait for the synchronous standby. Call it before answering "that is already done".
-- After a crash the primary can show commits that the standby lacks, and only a transaction that has written something
-- waits for the standby. This row lock counts as a write, and blocks nobody.
CREATE OR REPLACE FUNCTION perdure.wait_for_standby(p_run uuid) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM perdure.flows WHERE id = (SELECT flow_id FROM perdure.runs WHERE id = p_run) FOR KEY SHARE;
END $$;
