-- Delivers the messages in one run's inbox. A sender only inserts them. Delivery raises the run's count of deliveries
-- (`mail`), and wakes the run if it is parked on one of their topics. The result is:
--   ready  the run can now be claimed
--   held   a worker is executing the run, and should read the inbox
--   ended  the run was cancelled
--   busy   the run's row is locked; try again
--   NULL   there is nothing more to do
CREATE OR REPLACE FUNCTION perdure.deliver_to(p_address uuid, p_wait bool) RETURNS text LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off SET lock_timeout = '1s' AS $$
DECLARE
    target uuid := perdure.latest(p_address);
    r perdure.runs;
    arrived text[];
    wakes bool;
BEGIN
    IF p_wait THEN
        SELECT * INTO r FROM perdure.runs WHERE id = target FOR UPDATE;
    ELSE
        SELECT * INTO r FROM perdure.runs WHERE id = target FOR UPDATE SKIP LOCKED;
    END IF;
    IF r.continued_as IS NOT NULL OR (r.id IS NULL AND EXISTS (SELECT FROM perdure.runs WHERE id = target)) THEN
        RETURN 'busy';
    END IF;
    IF r.id IS NULL OR r.finished_at IS NOT NULL THEN
        -- A signal that came as the run ended stays, for a replay.
        DELETE FROM perdure.inbox WHERE address = p_address AND (payload IS NULL OR r.id IS NULL);
        UPDATE perdure.inbox SET delivered = true WHERE address = p_address AND NOT delivered AND payload IS NOT NULL;
        RETURN NULL;
    END IF;

    WITH rung AS (
        DELETE FROM perdure.inbox WHERE address = p_address AND NOT delivered AND payload IS NULL RETURNING topic
    ), kept AS (
        UPDATE perdure.inbox SET delivered = true
        WHERE address = p_address AND NOT delivered AND payload IS NOT NULL RETURNING topic
    )
    SELECT ARRAY(SELECT topic FROM rung UNION SELECT topic FROM kept) INTO arrived;
    IF arrived = '{}' THEN
        RETURN NULL;
    END IF;
    IF 'cancel' = ANY (arrived) AND r.cleanup_until IS NULL THEN
        RETURN perdure.cancel_run(r, 'Cancelled by its parent');
    END IF;

    wakes := r.ready_at IS NULL AND EXISTS (SELECT unnest(r.topics) INTERSECT SELECT unnest(arrived));
    -- The build that parked the run may have lacked a handler that another has.
    IF NOT wakes AND r.status = 'waiting' AND r.ready_at IS NULL THEN
        wakes := perdure.is_handled(r.flow_id, arrived);
    END IF;
    -- Each wake replays the log. So a parent with a long log and more children to come sleeps on for about as long as a
    -- replay takes, and then gets several results at once.
    IF wakes AND r.entries > 100 AND NOT EXISTS (SELECT FROM unnest(arrived) t WHERE t NOT LIKE 'child:%')
        AND EXISTS (SELECT FROM perdure.runs WHERE parent_id = p_address AND finished_at IS NULL AND NOT detached)
    THEN
        UPDATE perdure.runs SET mail = mail + 1,
            wake_at = least(wake_at, now() + least(entries, 10000) * interval '0.5 ms')
        WHERE id = target;
        RETURN NULL;
    END IF;
    UPDATE perdure.runs SET mail = mail + 1,
        ready_at = CASE WHEN wakes THEN now() ELSE ready_at END, wake_at = CASE WHEN NOT wakes THEN wake_at END
    WHERE id = target;
    RETURN CASE WHEN wakes THEN 'ready' WHEN r.token IS NOT NULL THEN 'held' END;
END $$;
