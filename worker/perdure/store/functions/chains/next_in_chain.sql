-- The run that follows r in its chain, or NULL if r has not continued. Retention deletes the runs after a chain's first
-- one, oldest first. So where the next run is gone, this walks back from the newest to the oldest that is left.
CREATE OR REPLACE FUNCTION perdure.next_in_chain(r perdure.runs) RETURNS uuid LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    oldest uuid;
    earlier uuid;
BEGIN
    IF r.continued_as IS NULL OR EXISTS (SELECT FROM perdure.runs WHERE id = r.continued_as) THEN
        RETURN r.continued_as;
    END IF;
    SELECT id, continues INTO oldest, earlier FROM perdure.runs
    WHERE id = (SELECT perdure.newest(r.workspace, r.id)) AND id <> r.id;
    WHILE EXISTS (SELECT FROM perdure.runs WHERE id = earlier) LOOP
        SELECT id, continues INTO oldest, earlier FROM perdure.runs WHERE id = earlier;
    END LOOP;
    RETURN oldest;
END $$;
