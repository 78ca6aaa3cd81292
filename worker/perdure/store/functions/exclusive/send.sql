-- Signals the run that holds the exclusive key of the start `n`, or else makes that run and signals it. Returns the run's
-- address. A repeat of p_key sends nothing, and returns the run that the first went to.
--
-- The holder's row is not locked, so it may be ending at this moment. Its end then finds the key locked and leaves a
-- recheck, which sees this message and hands it on.
CREATE OR REPLACE FUNCTION perdure.send(p_workspace text, n jsonb, p_name text, p_payload bytea, p_key text, p_actor text)
RETURNS uuid LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    value text := n ->> 'exclusive';
    receiver uuid;
    earlier uuid;
BEGIN
    n := n || '{"overlap": "wait"}';
    PERFORM perdure.lock_keys(p_workspace, ARRAY[value]);
    -- One that is cleaning up will not come back to its messages.
    receiver := coalesce(
        (SELECT coalesce(origin_id, id) FROM perdure.live_holder(p_workspace, value) WHERE cleanup_until IS NULL),
        (SELECT coalesce(origin_id, id) FROM perdure.runs WHERE id = (SELECT perdure.first_in_line(p_workspace, value))),
        (n ->> 'id')::uuid
    );
    earlier := perdure.first_receiver(perdure.key_address(p_workspace, value), 'signal:' || p_name, p_key, receiver);
    IF earlier IS NULL THEN
        IF receiver = (n ->> 'id')::uuid THEN
            PERFORM perdure.insert_runs(p_workspace, jsonb_build_array(n), true);
        END IF;
        INSERT INTO perdure.inbox (address, topic, payload, starts)
        VALUES (receiver, 'signal:' || p_name, p_payload, n - '{id,key,delay}'::text[]);
        PERFORM perdure.record(p_workspace, receiver, p_actor, 'signal', p_name);
    END IF;
    PERFORM perdure.settle_key(p_workspace, value, coalesce(earlier, receiver));
    RETURN coalesce(earlier, receiver);
END $$;
