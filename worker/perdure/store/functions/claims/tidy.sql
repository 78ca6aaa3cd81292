-- Maintenance that is needed less often than the sweep. It makes a diverged run ready while some live build has not yet
-- tried it, and pauses it otherwise. It also deletes old rows. Returns how many runs became claimable.
CREATE OR REPLACE FUNCTION perdure.tidy() RETURNS int LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    offered int;
    ungated int;
BEGIN
    PERFORM perdure.follow_builds();  -- a build's last worker may have died

    -- The builds that these runs were offered to have gone, so those that passed them on must do.
    UPDATE perdure.runs SET diverged_builds = NULL, claim_reason = 'last_resort'
    WHERE id = ANY (ARRAY(
        SELECT id FROM perdure.runs
        WHERE diverged_builds IS NOT NULL AND claim_reason = 'offered' AND num_nonnulls(ready_at) = 1
          AND perdure.is_served(flow_id) AND NOT perdure.is_served(flow_id, diverged_builds)
        FOR UPDATE SKIP LOCKED
    ));
    UPDATE perdure.runs SET status = 'paused', paused_by = 'diverged', ready_at = NULL, resuming = false
    WHERE id = ANY (ARRAY(
        SELECT id FROM perdure.runs
        WHERE diverged_builds IS NOT NULL AND status = 'running' AND num_nonnulls(ready_at, reason) = 2
          AND NOT perdure.is_served(flow_id, diverged_builds)
        FOR UPDATE SKIP LOCKED
    ));
    UPDATE perdure.runs SET status = 'running', paused_by = NULL, ready_at = now(), resuming = true, claim_reason = 'diverged'
    WHERE id = ANY (ARRAY(
        SELECT id FROM perdure.runs
        WHERE diverged_builds IS NOT NULL AND paused_by = 'diverged'
          AND perdure.is_served(flow_id, diverged_builds)
        FOR UPDATE SKIP LOCKED
    ));
    GET DIAGNOSTICS offered = ROW_COUNT;

    -- A deploy may have lifted the limit that runs were held back by.
    UPDATE perdure.runs SET gate = '' WHERE id = ANY (ARRAY(
        SELECT r.id FROM perdure.flows f, LATERAL (
            SELECT id FROM perdure.runs
            WHERE flow_id = f.id AND ready_at IS NOT NULL AND gate > ''
              AND (f.rate_count IS NULL OR gate < '["rate"')
            LIMIT 10000 FOR UPDATE SKIP LOCKED
        ) r WHERE f.concurrency IS NULL
    ));
    GET DIAGNOSTICS ungated = ROW_COUNT;

    DELETE FROM perdure.admissions WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM perdure.admissions WHERE expires_at < now() FOR UPDATE SKIP LOCKED
    ));
    DELETE FROM perdure.workers WHERE id IN (
        SELECT id FROM perdure.workers WHERE live_until < now() - interval '1 hour' FOR UPDATE SKIP LOCKED
    );
    RETURN offered + ungated + perdure.reopen_gates();
END $$;
