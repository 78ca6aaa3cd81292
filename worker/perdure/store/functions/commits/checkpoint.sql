-- Replaces journal rows with the checkpoint that holds their entries.
CREATE OR REPLACE FUNCTION perdure.checkpoint(p_id uuid, p_epoch int, p_token bigint, p_start int, p_entries int, p_data bytea)
RETURNS void LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off SET lock_timeout = '1s' AS $$
DECLARE
    folded int;
BEGIN
    PERFORM perdure.fence(p_id, p_epoch, p_token);
    WITH gone AS (
        DELETE FROM perdure.journal WHERE run_id = p_id AND start >= p_start AND start < p_start + p_entries
        RETURNING entries
    )
    SELECT sum(entries) INTO folded FROM gone;
    IF folded IS DISTINCT FROM p_entries THEN
        RAISE 'The journal of run % changed while it was folded.', p_id USING ERRCODE = 'PD002';
    END IF;
    INSERT INTO perdure.checkpoints VALUES (p_id, p_start, p_entries, p_data);
END $$;
