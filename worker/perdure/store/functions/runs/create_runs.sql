-- Starts runs for a client or a trigger, and returns their ids in order. Where a run's idempotency key is taken, or it
-- is skipped or debounced, the id is that of the run that stands for it.
CREATE OR REPLACE FUNCTION perdure.create_runs(p_workspace text, p_runs jsonb) RETURNS uuid[] LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    IF EXISTS (
        SELECT FROM perdure.flows WHERE (exclusive IS NOT NULL OR deadline IS NOT NULL)
          AND name COLLATE "C" = ANY (ARRAY(SELECT n ->> 'flow' FROM jsonb_array_elements(p_runs) n))
    ) THEN
        SELECT jsonb_agg(perdure.with_declared(n) ORDER BY place) INTO p_runs
        FROM jsonb_array_elements(p_runs) WITH ORDINALITY given (n, place);
    END IF;
    IF p_runs @? '$[*].exclusive' THEN
        RETURN perdure.create_exclusive_runs(p_workspace, p_runs);
    END IF;
    RETURN perdure.insert_runs(p_workspace, p_runs, true);
END $$;
