-- Applies every ending of a claim except a plain completion or failure. It is called only for a write that has passed
-- the fence in perdure.exchange. Returns whether it put messages in an inbox.
CREATE OR REPLACE FUNCTION perdure.end_claim(p_id uuid, e jsonb, p_log bytea) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    r perdure.runs;
    reason text := e ->> 'reason';
    until timestamptz := perdure.instant((e ->> 'until')::bigint);
    topics text[];
BEGIN
    SELECT * INTO r FROM perdure.runs WHERE id = p_id;
    CASE e ->> 'ending'
    WHEN 'continued' THEN
        RETURN perdure.continue_run(r, e, p_log);
    WHEN 'cancelled' THEN
        RETURN perdure.finish_cleanup(r, e, p_log);
    WHEN 'parked' THEN
        IF r.cleanup_until IS NOT NULL AND perdure.is_untold(r) THEN
            IF r.claim_reason = 'cancelling' THEN  -- this claim's code has no clean-up, so it did not look
                RETURN perdure.end_cancelled(r, r.cancel_reason);
            END IF;
            PERFORM perdure.let_go(r, 'parked', 'cancelling', 'waiting', reason);
            RETURN false;
        END IF;
        topics := ARRAY(SELECT jsonb_array_elements_text(e -> 'topics'));
        r.crashes := 0;
        r.lapses := 0;
        -- If a message was delivered after the owner last read the inbox, that delivery found the run held and did not
        -- wake it. So the run is made ready at once.
        PERFORM perdure.let_go(r, 'parked', 'woken', 'waiting', reason,
            p_ready => topics <> '{}' AND r.mail <> (e ->> 'mail')::int, p_wake_at => until, p_topics => topics);
    WHEN 'diverged' THEN
        PERFORM perdure.pass_on(r, 'diverged', reason);
    WHEN 'halted' THEN
        IF e ->> 'by' = 'safety' THEN
            PERFORM perdure.trip(r.workspace, r.flow, reason);
            reason := format('Paused (safety): %s. Let it go on with: perdure clear %s', reason, r.flow);
        END IF;
        PERFORM perdure.let_go(r, 'paused', NULL, p_reason => reason, p_paused_by => e ->> 'by');
    WHEN 'released' THEN
        IF e ->> 'why' IN ('declined', 'deferred') THEN
            PERFORM perdure.pass_on(r, e ->> 'why', reason);
            RETURN false;
        END IF;
        r.crashes := r.crashes + (e ->> 'why' = 'crashed')::int;
        PERFORM perdure.let_go(r, e ->> 'why', e ->> 'why', p_reason => reason, p_ready => until IS NULL, p_wake_at => until);
    END CASE;
    RETURN false;
END $$;
