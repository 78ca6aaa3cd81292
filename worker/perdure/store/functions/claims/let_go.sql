-- Ends a claim and leaves its run unfinished: ready, asleep until a time, waiting or paused. The claim is added to the
-- run's history. The caller has locked the run's row.
CREATE OR REPLACE FUNCTION perdure.let_go(
    r perdure.runs, p_ended text, p_next_reason text, p_status perdure.status DEFAULT 'running',
    p_reason text DEFAULT NULL, p_ready bool DEFAULT true, p_wake_at timestamptz DEFAULT NULL,
    p_topics text[] DEFAULT NULL, p_paused_by text DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    head perdure.heads;
BEGIN
    DELETE FROM perdure.heads WHERE run_id = r.id RETURNING * INTO head;
    IF r.pause_requested AND p_paused_by IS NULL THEN
        p_paused_by := 'operator';
        p_reason := 'Paused by user';
        p_ended := CASE p_ended WHEN 'released' THEN 'paused' ELSE p_ended END;
    END IF;
    IF p_paused_by IS NOT NULL THEN
        SELECT 'paused', false, NULL, NULL, 'resumed' INTO p_status, p_ready, p_wake_at, p_topics, p_next_reason;
    END IF;
    INSERT INTO perdure.claims (run_id, epoch, worker, build, reason, ended, detail, replayed, started_at)
    VALUES (r.id, r.epoch, r.worker, r.build, r.claim_reason, p_ended, left(p_reason, 1000), r.replayed, r.claimed_at);
    UPDATE perdure.runs SET
        status = p_status, reason = p_reason, token = NULL, lease_until = NULL, claim_reason = p_next_reason,
        ready_at = CASE WHEN p_ready THEN now() END, wake_at = CASE WHEN NOT p_ready THEN p_wake_at END,
        topics = p_topics, resuming = p_status = 'running', pause_requested = false, paused_by = p_paused_by,
        commits = coalesce(head.commits, commits), entries = coalesce(head.entries, entries),
        elapsed = greatest(head.elapsed, elapsed),
        crashes = r.crashes, lapses = r.lapses, diverged_builds = r.diverged_builds
    WHERE id = r.id;
    PERFORM perdure.return_permit(r.flow, r.workspace, r.limit_key);
END $$;
