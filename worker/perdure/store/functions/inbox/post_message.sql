-- Puts a signal or an ask in a run's inbox, without locking the run. `address` is where to deliver it, and is NULL if
-- there is no such run. `ended` is the status of a run that has finished, and so got nothing. A repeat of a key is not
-- `posted`, and is no error even if the run has ended since: the first one may be what ended it.
--
-- A child that follows another run never executes, so its messages go to that run.
CREATE OR REPLACE FUNCTION perdure.post_message(
    p_workspace text, p_run uuid, p_name text, p_payload bytea, p_key text, p_ask bool,
    OUT address uuid, OUT ended text, OUT posted bool
) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    live uuid;
    leader uuid;
BEGIN
    posted := false;
    SELECT coalesce(named.origin_id, named.id), newest.id, CASE WHEN newest.finished_at IS NOT NULL THEN newest.status END,
        CASE WHEN named.finished_at IS NULL OR named.status = 'completed' THEN nullif(named.outcome_of, named.id) END
    INTO address, live, ended, leader
    FROM perdure.runs named, LATERAL (
        SELECT id, status, finished_at FROM perdure.runs WHERE id = perdure.latest(coalesce(named.origin_id, named.id)) LIMIT 1
    ) newest
    WHERE named.id = p_run AND named.workspace = p_workspace;
    IF leader IS NOT NULL THEN
        SELECT * INTO address, ended, posted FROM perdure.post_message(p_workspace, leader, p_name, p_payload, p_key, p_ask);
    ELSIF ended IS NOT NULL THEN
        PERFORM FROM perdure.message_keys k
        WHERE k.address = post_message.address AND k.topic = 'signal:' || p_name AND k.key = p_key;
        ended := CASE WHEN NOT FOUND THEN ended END;
    ELSIF address IS NOT NULL AND perdure.first_receiver(address, 'signal:' || p_name, p_key, live, p_ask) IS NULL THEN
        INSERT INTO perdure.inbox (address, topic, payload, ask)
        VALUES (address, 'signal:' || p_name, p_payload, CASE WHEN p_ask THEN p_key END);
        posted := true;
    END IF;
END $$;
