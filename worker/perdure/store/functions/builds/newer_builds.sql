-- The live builds that could take a run over from the one that holds it: newer ones that have not diverged on it.
CREATE OR REPLACE FUNCTION perdure.newer_builds(p_run uuid, p_flow bigint, p_build text)
RETURNS TABLE (build text, handlers text[]) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    -- Most often there is one build, and this is asked at every read of an inbox.
    IF NOT EXISTS (SELECT FROM perdure.workers w WHERE w.build <> p_build AND w.live_until > now()) THEN
        RETURN;
    END IF;
    RETURN QUERY
    SELECT live.build, ARRAY(SELECT jsonb_array_elements_text(live.spec -> 'handlers'))
    FROM perdure.live_builds(p_flow) live, perdure.declarations theirs, perdure.declarations own
    WHERE (theirs.flow_id, theirs.build) = (p_flow, live.build) AND (own.flow_id, own.build) = (p_flow, p_build)
      AND theirs.deployed_at > own.deployed_at AND live.executes
      AND NOT EXISTS (SELECT FROM perdure.claims c WHERE c.run_id = p_run AND c.build = live.build AND c.ended = 'diverged');
END $$;
