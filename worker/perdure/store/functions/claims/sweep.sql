-- Makes runs ready whose timer is due, whose lease has expired or whose worker is gone, enforces deadlines, and
-- delivers messages. Any daemon may call it at any time. p_spare names runs to leave alone: the caller holds them, is
-- back from an outage, and is about to release them with their last results.
CREATE OR REPLACE FUNCTION perdure.sweep(
    p_spare uuid[], p_max_lapses int,
    OUT readied int, OUT any_ready bool, OUT next_due float8, OUT unsealed bool, OUT delivered text[]
) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    missing record := perdure.missing_workers();
    r perdure.runs;
    expired text[] := perdure.expire_runs();
BEGIN
    UPDATE perdure.runs SET ready_at = wake_at, wake_at = NULL WHERE id = ANY (ARRAY(
        SELECT id FROM perdure.runs WHERE wake_at <= now() ORDER BY wake_at LIMIT 1000 FOR UPDATE SKIP LOCKED
    ));
    GET DIAGNOSTICS readied = ROW_COUNT;

    FOR r IN
        SELECT * FROM perdure.runs
        WHERE token IS NOT NULL AND (lease_until < now() OR worker = ANY (missing.gone)) AND id <> ALL (p_spare)
        LIMIT 1000 FOR UPDATE SKIP LOCKED
    LOOP
        -- Read after the lock, so that it shows the last commit. Until then its worker may still start a step.
        CONTINUE WHEN (SELECT held_until FROM perdure.heads WHERE run_id = r.id) > clock_timestamp();
        r.lapses := r.lapses + 1;
        IF r.lapses < p_max_lapses THEN
            PERFORM perdure.let_go(r, 'lease_expired', 'lease_expired');
            readied := readied + 1;
        ELSE
            PERFORM perdure.let_go(r, 'lease_expired', NULL, p_paused_by => 'lapses', p_reason => format(
                'Its lease expired %s times in a row with no step finished, so it may be what takes its workers '
                'down. Look for out-of-memory kills on %s, then resume it.', r.lapses, r.worker));
        END IF;
    END LOOP;

    readied := readied + perdure.let_out();
    PERFORM perdure.sweep_limits();
    delivered := expired || perdure.deliver();
    any_ready := (SELECT min(flow_id) FROM perdure.runs WHERE ready_at IS NOT NULL) IS NOT NULL;
    next_due := extract(epoch FROM least(
        missing.due,
        (SELECT min(due_at) FROM perdure.limits),
        (SELECT min(wake_at) FROM perdure.runs WHERE wake_at IS NOT NULL),
        (SELECT min(coalesce(cleanup_until, deadline)) FROM perdure.runs
         WHERE coalesce(cleanup_until, deadline) IS NOT NULL AND finished_at IS NULL),
        (SELECT min(expires_at) FROM perdure.admissions WHERE expires_at > now())
    ) - clock_timestamp());
    unsealed := EXISTS (SELECT FROM perdure.unsealed u WHERE u.retry_at <= now());
END $$;
