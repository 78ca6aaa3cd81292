-- Gives the input of the start `n` to the newest run of its key, if that has not begun, and puts the run off again.
-- Returns that run, or NULL. The key's row is locked.
--
-- A run has only one idempotency key, so those of the starts that it takes in are kept like those of messages. Otherwise
-- a repeat would bring back an older input.
CREATE OR REPLACE FUNCTION perdure.debounce(p_workspace text, n jsonb) RETURNS uuid LANGUAGE plpgsql AS $$
DECLARE
    quiet interval := make_interval(secs => (n ->> 'debounce')::float8);
    newest uuid := coalesce(
        (SELECT id FROM perdure.runs
         WHERE exclusive_key = n ->> 'exclusive' AND workspace = p_workspace AND awaits_key IS NOT NULL AND finished_at IS NULL
         ORDER BY created_at DESC LIMIT 1),
        (perdure.live_holder(p_workspace, n ->> 'exclusive')).id
    );
    sent_to uuid := perdure.key_address(p_workspace, n ->> 'exclusive');
    earlier uuid := (SELECT run_id FROM perdure.message_keys WHERE address = sent_to AND topic = 'start' AND key = n ->> 'key');
    r perdure.runs;
    due timestamptz;
BEGIN
    IF earlier IS NOT NULL THEN
        RETURN earlier;
    END IF;
    -- A child, a continuation, a replay and a failure's handler owe their input to another run.
    SELECT * INTO r FROM perdure.runs
    WHERE id = newest AND epoch = 0 AND num_nonnulls(finished_at, parent_id, origin_id, replay_of, failure_of) = 0
    FOR UPDATE;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;
    PERFORM perdure.first_receiver(sent_to, 'start', n ->> 'key', r.id);
    due := greatest(least(clock_timestamp() + quiet, r.created_at + 10 * quiet), r.wake_at, r.not_before);
    UPDATE perdure.runs SET
        input = decode(n ->> 'input', 'base64'), version = (n ->> 'version')::int, limit_key = coalesce(n ->> 'limit_key', ''),
        flow_id = coalesce((n ->> 'flow_id')::bigint, perdure.code_flow(flow, (n ->> 'version')::int)),
        tags = perdure.with_tags(tags, n -> 'tags')
    WHERE id = r.id;
    PERFORM perdure.hold_tables(r.id, perdure.tables_in(decode(n ->> 'input', 'base64')));
    IF due > clock_timestamp() THEN
        UPDATE perdure.runs SET ready_at = NULL, gate = '',
            wake_at = CASE WHEN status <> 'paused' THEN due END, not_before = CASE WHEN status = 'paused' THEN due END
        WHERE id = r.id;
    END IF;
    RETURN r.id;
END $$;
