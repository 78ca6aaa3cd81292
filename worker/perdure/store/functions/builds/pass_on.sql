-- Ends a claim whose build cannot go on with the run, or had better not, and offers the run to other live builds.
-- `diverged_builds` lists those that may not claim it. The caller has locked the run's row. p_why is one of:
--   diverged  this build cannot go on. With no other left, the run pauses until one comes.
--   declined  the input does not fit, and may simply be wrong. With no other left, the next claim's reason is
--             `last_resort`, and that claim fails the run.
--   deferred  another build would make more of the input or a signal. Only perdure.better_builds are offered the run.
CREATE OR REPLACE FUNCTION perdure.pass_on(r perdure.runs, p_why text, p_reason text) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    next_reason text := CASE p_why WHEN 'diverged' THEN 'diverged' ELSE 'offered' END;
    paused_by text;
BEGIN
    IF p_why = 'deferred' THEN
        r.diverged_builds := ARRAY(
            SELECT build FROM perdure.live_builds(r.flow_id)
            EXCEPT SELECT build FROM perdure.better_builds(r.id, r.epoch, r.flow_id, r.build)
        );
    ELSIF p_why = 'diverged' AND r.claim_reason = 'offered' THEN
        -- Those that only passed it on may have it again.
        r.diverged_builds := ARRAY(
            SELECT DISTINCT build FROM perdure.claims
            WHERE run_id = r.id AND ended = 'diverged' AND build = ANY (r.diverged_builds)
        );
    ELSIF p_why = 'diverged' AND r.claim_reason = 'last_resort' THEN
        next_reason := 'last_resort';
    END IF;
    r.diverged_builds := r.diverged_builds || r.build;
    IF NOT perdure.is_served(r.flow_id, r.diverged_builds) THEN
        IF p_why = 'diverged' THEN
            paused_by := 'diverged';
        ELSE
            r.diverged_builds := NULL;
            next_reason := 'last_resort';
        END IF;
    END IF;
    PERFORM perdure.let_go(r, p_why, next_reason, p_reason => p_reason,
        p_paused_by => CASE WHEN r.pause_requested AND p_why = 'diverged' THEN 'operator' ELSE paused_by END);
END $$;
