-- Compacts a finished run's log: replaces its journal rows and checkpoints with one file. Returns the pointers to
-- stored objects that it replaced, or NULL if another daemon did it first.
CREATE OR REPLACE FUNCTION perdure.seal(p_id uuid, p_entries int, p_data bytea) RETURNS bytea[] LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    replaced bytea[];
BEGIN
    DELETE FROM perdure.unsealed WHERE run_id = p_id;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    DELETE FROM perdure.journal WHERE run_id = p_id;
    WITH gone AS (DELETE FROM perdure.checkpoints WHERE run_id = p_id RETURNING data)
    SELECT ARRAY(SELECT data FROM gone WHERE substring(data FOR 1) = '\x03') INTO replaced;
    INSERT INTO perdure.checkpoints VALUES (p_id, 0, p_entries, p_data);
    RETURN replaced;
END $$;
