-- Gives a replay the signals that it would otherwise lose: p_taken, which the old run took in work that is done again,
-- and then whatever the old run never read. A run that continued has passed those on to the rest of its chain.
-- Each of p_taken is an array of a topic, a time and a payload.
CREATE OR REPLACE FUNCTION perdure.pass_signals(p_old uuid, p_new uuid, p_taken jsonb) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO perdure.inbox (address, topic, payload, sent_at, delivered)
    SELECT p_new, taken ->> 0, decode(taken ->> 2, 'base64'), perdure.instant((taken ->> 1)::bigint), true
    FROM jsonb_array_elements(p_taken) WITH ORDINALITY given (taken, place) ORDER BY place;

    INSERT INTO perdure.inbox (address, topic, payload, sent_at, delivered)
    SELECT p_new, topic, payload, sent_at, true FROM perdure.inbox
    WHERE address = (SELECT coalesce(origin_id, id) FROM perdure.runs WHERE id = p_old AND continued_as IS NULL)
      AND payload IS NOT NULL
    ORDER BY id;
END $$;
