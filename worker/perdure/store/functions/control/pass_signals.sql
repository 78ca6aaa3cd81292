-- Gives a replay the signals that it would otherwise lose: p_taken, which the old run took in work that is done again,
-- and then whatever the old run never read. A run that continued has passed those on to the rest of its chain.
-- Each of p_taken is a Message, as an array: see model/inbox.py.
--
-- The replay also gets their keys, so that it drops the same repeats and gives the same answers. An ask that the old
-- run never took is left behind: its sender was told that it was refused.
CREATE OR REPLACE FUNCTION perdure.pass_signals(p_old uuid, p_new uuid, p_taken jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    old record;
BEGIN
    SELECT coalesce(origin_id, id) AS address, continued_as IS NULL AS is_last INTO old FROM perdure.runs WHERE id = p_old;

    INSERT INTO perdure.inbox (address, topic, payload, sent_at, delivered, ask)
    SELECT p_new, taken ->> 0, decode(taken ->> 2, 'base64'), perdure.instant((taken ->> 1)::bigint), true, nullif(taken ->> 6, '')
    FROM jsonb_array_elements(p_taken) WITH ORDINALITY given (taken, place) ORDER BY place;

    INSERT INTO perdure.inbox (address, topic, payload, sent_at, delivered)
    SELECT p_new, topic, payload, sent_at, true FROM perdure.inbox
    WHERE address = old.address AND old.is_last AND payload IS NOT NULL AND ask IS NULL
      AND split_part(topic, ':', 1) IN ('signal', 'answer')
    ORDER BY id;

    INSERT INTO perdure.message_keys (address, topic, key, run_id, ask, answer)
    SELECT p_new, topic, key, p_new, ask, answer FROM perdure.message_keys
    WHERE address = old.address
      AND (run_id = p_old OR (old.is_last AND ask IS DISTINCT FROM 'taken')) AND ask IS DISTINCT FROM 'sent';
END $$;
