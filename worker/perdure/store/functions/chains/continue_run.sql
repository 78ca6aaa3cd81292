-- Ends run r and starts the one that continues it, which inherits a request to pause or cancel, the chain's place in the events
-- and its count for the breaker. `e` is the ending. Returns whether it put messages in an inbox.
CREATE OR REPLACE FUNCTION perdure.continue_run(r perdure.runs, e jsonb, p_log bytea) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    n jsonb := e -> 'run';
    next_id uuid := n ->> 'id';
    address uuid := coalesce(r.origin_id, r.id);
    counts jsonb := coalesce((SELECT starts FROM perdure.chains WHERE id = address), '{}');
    cursors jsonb;
    needed_since timestamptz;
    following perdure.runs;
    posted bool;
BEGIN
    IF n ->> 'flow' = ANY (r.lineage || r.flow) THEN
        counts := perdure.meter_chain(
            r.workspace, coalesce((n ->> 'flow_id')::bigint, perdure.code_flow(n ->> 'flow', (n ->> 'version')::int)), counts
        );
    END IF;
    SELECT * INTO cursors, needed_since FROM perdure.carry_events(r, e -> 'events');
    INSERT INTO perdure.chains (id, workspace, events_since, starts) VALUES (address, r.workspace, needed_since, counts)
    ON CONFLICT (id) DO UPDATE SET events_since = needed_since, starts = counts;

    PERFORM perdure.create_relatives(r, ARRAY[n || jsonb_build_object('detached', r.detached)], true);
    UPDATE perdure.runs SET continues = r.id, event_cursors = cursors, events_since = needed_since WHERE id = next_id;
    IF r.pause_requested THEN
        UPDATE perdure.runs SET status = 'paused', paused_by = 'operator', reason = 'Paused by user', ready_at = NULL,
            wake_at = NULL, not_before = coalesce(not_before, wake_at)
        WHERE id = next_id;
    END IF;
    posted := perdure.end_run(r.id, 'completed', p_log => p_log, p_continued_as => next_id);

    SELECT * INTO following FROM perdure.runs WHERE id = next_id;
    IF r.cleanup_until IS NOT NULL THEN
        PERFORM perdure.cancel_run(following, r.cancel_reason);
    ELSIF following.awaits_key IS NOT NULL THEN
        PERFORM perdure.join_line(next_id);
    ELSE
        RETURN posted;
    END IF;
    IF r.exclusive_key IS DISTINCT FROM following.exclusive_key THEN
        PERFORM perdure.recheck(r.id);
    END IF;
    RETURN true;
END $$;
