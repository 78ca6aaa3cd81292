-- The live builds that may make more of a run's input and signals than the one that holds it: those that are newer, and
-- those with `handlers` that it lacks. One that has diverged on the run is left out. One that has just passed the run
-- here does not count as newer, or the two could pass it to and fro.
CREATE OR REPLACE FUNCTION perdure.better_builds(p_run uuid, p_epoch int, p_flow bigint, p_build text)
RETURNS TABLE (build text, newer bool, handlers text[]) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    -- Most often there is one build, and this is asked at every read of an inbox.
    IF NOT EXISTS (SELECT FROM perdure.workers w WHERE w.build <> p_build AND w.live_until > now()) THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT * FROM (
        SELECT live.build,
            theirs.deployed_at > own.deployed_at AND NOT EXISTS (
                SELECT FROM perdure.claims c
                WHERE (c.run_id, c.epoch) = (p_run, p_epoch - 1) AND c.build = live.build AND c.ended = 'deferred'
            ) AS newer,
            ARRAY(
                SELECT jsonb_array_elements_text(theirs.spec -> 'handlers')
                EXCEPT SELECT jsonb_array_elements_text(own.spec -> 'handlers')
            ) AS handlers
        FROM perdure.live_builds(p_flow) live, perdure.declarations theirs, perdure.declarations own
        WHERE (theirs.flow_id, theirs.build) = (p_flow, live.build) AND (own.flow_id, own.build) = (p_flow, p_build)
          AND live.executes AND num_nonnulls(theirs.deployed_at, own.deployed_at) = 2 AND NOT EXISTS (
              SELECT FROM perdure.claims c WHERE c.run_id = p_run AND c.build = live.build AND c.ended = 'diverged'
          )
    ) other WHERE other.newer OR other.handlers <> '{}';
END $$;
