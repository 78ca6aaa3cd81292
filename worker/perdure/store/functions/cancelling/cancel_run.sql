-- Cancels a run whose row is locked. A NULL p_reason means that it has passed its deadline. The result is one of
-- perdure.deliver_to's.
--
-- Most runs end here and now. One whose flow has asked for time to clean up (perdure.set_cleanup) is only marked, and
-- gets a message. Its owner logs that message, raises it in the flow, and ends the run when the flow exits.
CREATE OR REPLACE FUNCTION perdure.cancel_run(r perdure.runs, p_reason text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    IF coalesce(r.cleanup, 0) = 0 THEN
        PERFORM perdure.end_cancelled(r, p_reason);
        RETURN 'ended';
    ELSIF r.cleanup_until IS NOT NULL THEN
        RETURN NULL;
    END IF;
    INSERT INTO perdure.inbox (address, topic, payload, delivered) VALUES (
        coalesce(r.origin_id, r.id), 'cleanup',
        perdure.json_value(to_jsonb(coalesce(p_reason, 'It passed its deadline')), 'The reason', 1), true
    );
    IF r.status = 'paused' THEN
        PERFORM perdure.unpause(r.id);
    END IF;
    UPDATE perdure.runs SET
        cleanup_until = clock_timestamp() + make_interval(secs => cleanup), cancel_reason = p_reason, mail = mail + 1,
        pause_requested = false, ready_at = CASE WHEN token IS NULL THEN coalesce(ready_at, now()) END, wake_at = NULL,
        claim_reason = CASE WHEN token IS NULL THEN 'cancelling' ELSE claim_reason END
    WHERE id = r.id;
    RETURN CASE WHEN r.token IS NULL THEN 'ready' ELSE 'held' END;
END $$;
