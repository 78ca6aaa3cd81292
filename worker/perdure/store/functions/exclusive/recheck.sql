-- Does what a run's start or end calls for: gives a child its idempotency key, passes an exclusive key on, or gives a
-- run the outcome of the one that it follows. It never waits for a lock. What it cannot do now is left in
-- perdure.rechecks, and it then returns false.
--
-- Only a delivery p_may_cancel. A daemon's commit has the rows of its whole batch locked, and might end a run whose write
-- it has accepted and has yet to apply.
CREATE OR REPLACE FUNCTION perdure.recheck(p_id uuid, p_may_cancel bool DEFAULT false) RETURNS bool LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    r record;
    done bool := true;
BEGIN
    SELECT workspace, exclusive_key AS key, outcome_of, undecided INTO r FROM perdure.runs WHERE id = p_id;
    IF r.undecided IS NOT NULL THEN
        done := CASE WHEN perdure.try_lock_run(p_id) THEN perdure.take_child_key(p_id, r.undecided ->> 'key') ELSE false END;
    ELSIF r.outcome_of IS NOT NULL THEN
        done := perdure.take_outcome(p_id, r.outcome_of);
    ELSIF r.key IS NOT NULL THEN
        done := CASE WHEN NOT perdure.try_lock_key(r.workspace, r.key) THEN false
                     WHEN NOT perdure.pass_key(r.workspace, r.key) THEN false
                     ELSE perdure.apply_overlap(r.workspace, r.key, p_may_cancel) END;
    END IF;
    IF NOT done THEN
        INSERT INTO perdure.rechecks (run_id) VALUES (p_id);
    END IF;
    RETURN done;
END $$;

-- Tries a batch of what was left. Every delivery calls it, and it returns results of perdure.deliver_to's.
CREATE OR REPLACE FUNCTION perdure.recheck() RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
    due uuid[];
    run uuid;
    outcomes text[] := '{}';
BEGIN
    WITH taken AS (
        DELETE FROM perdure.rechecks
        WHERE id = ANY (ARRAY(SELECT id FROM perdure.rechecks ORDER BY id LIMIT 200 FOR UPDATE SKIP LOCKED))
        RETURNING run_id
    )
    SELECT ARRAY(SELECT DISTINCT run_id FROM taken) INTO due;
    FOREACH run IN ARRAY due LOOP
        outcomes := outcomes || CASE WHEN perdure.recheck(run, true) THEN '{ready,held,ended}' ELSE '{busy}' END::text[];
    END LOOP;
    RETURN ARRAY(SELECT DISTINCT unnest(outcomes));
END $$;
