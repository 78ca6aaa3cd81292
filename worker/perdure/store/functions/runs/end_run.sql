-- Ends a run. Every way of finishing goes through here, with the run's row already locked. `p_log` is the whole log as
-- one file; without it, a daemon compacts the log later. Returns whether it left work for a delivery.
CREATE OR REPLACE FUNCTION perdure.end_run(
    p_id uuid, p_status perdure.status, p_output bytea DEFAULT NULL, p_error bytea DEFAULT NULL,
    p_reason text DEFAULT NULL, p_log bytea DEFAULT NULL, p_continued_as uuid DEFAULT NULL
) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    head perdure.heads := perdure.close_head(p_id);
    r record;
    posted bool;
BEGIN
    UPDATE perdure.runs SET
        status = p_status, output = p_output, error = p_error, reason = p_reason, continued_as = p_continued_as,
        finished_at = clock_timestamp(), token = NULL, lease_until = NULL, ready_at = NULL, wake_at = NULL,
        commits = coalesce(head.commits, commits), entries = coalesce(head.entries, entries),
        elapsed = greatest(head.elapsed, elapsed),
        topics = NULL, resuming = false, pause_requested = false, paused_by = NULL, diverged_builds = NULL
    WHERE id = p_id
    RETURNING coalesce(origin_id, id) AS address, origin_id, parent_id, entries, mail, has_dependents, flow, workspace,
        limit_key, exclusive_key, awaits_key, cleanup_until INTO r;
    -- Also if it held none: it may have been the run whose turn it was.
    PERFORM perdure.return_permit(r.flow, r.workspace, r.limit_key);

    IF p_log IS NOT NULL THEN
        WITH folded AS (DELETE FROM perdure.journal WHERE run_id = p_id)
        INSERT INTO perdure.checkpoints VALUES (p_id, 0, r.entries, p_log);
    ELSIF r.entries > 0 THEN
        INSERT INTO perdure.unsealed (run_id) VALUES (p_id);
    END IF;

    IF r.has_dependents THEN
        DELETE FROM perdure.waits WHERE run_id = p_id;
        DELETE FROM perdure.backoffs WHERE run_id = p_id;
        INSERT INTO perdure.inbox (address, topic)
        SELECT coalesce(origin_id, id), 'cancel' FROM perdure.runs
        WHERE parent_id = r.address AND finished_at IS NULL AND ((p_status = 'cancelled' AND r.cleanup_until IS NULL) OR NOT detached);
    END IF;

    IF p_continued_as IS NOT NULL THEN
        RETURN r.has_dependents;
    END IF;
    IF r.mail > 0 OR r.origin_id IS NOT NULL THEN
        -- Unread signals stay, for a replay.
        DELETE FROM perdure.inbox WHERE address = r.address AND (payload IS NULL OR topic = 'cleanup');
    END IF;
    IF r.origin_id IS NOT NULL THEN
        DELETE FROM perdure.chains WHERE id = r.origin_id;
    END IF;
    IF r.parent_id IS NOT NULL THEN
        INSERT INTO perdure.inbox (address, topic) VALUES (r.parent_id, 'child:' || r.address);
    END IF;
    posted := r.has_dependents OR r.parent_id IS NOT NULL;
    IF r.has_dependents THEN
        INSERT INTO perdure.rechecks (run_id) SELECT id FROM perdure.runs WHERE outcome_of = r.address;
    END IF;
    IF r.exclusive_key IS NOT NULL AND r.awaits_key IS NULL THEN
        posted := NOT perdure.recheck(p_id) OR posted;
    END IF;
    IF p_status = 'failed' THEN
        posted := perdure.start_on_failure(p_id) OR posted;
    END IF;
    RETURN posted;
END $$;
