-- Notes that a message with this key goes to p_run, and returns NULL. For a repeat it changes nothing, and returns the
-- run that the first one went to. A sender that has the same key in an open transaction is waited for.
CREATE OR REPLACE FUNCTION perdure.first_receiver(p_address uuid, p_topic text, p_key text, p_run uuid, p_ask bool DEFAULT false)
RETURNS uuid LANGUAGE plpgsql AS $$
DECLARE
    earlier uuid;
BEGIN
    -- Retention may delete the earlier one between the two statements.
    WHILE p_key IS NOT NULL AND earlier IS NULL LOOP
        INSERT INTO perdure.message_keys (address, topic, key, run_id, ask)
        VALUES (p_address, p_topic, p_key, p_run, CASE WHEN p_ask THEN 'sent' END) ON CONFLICT DO NOTHING;
        EXIT WHEN FOUND;
        SELECT run_id INTO earlier FROM perdure.message_keys WHERE address = p_address AND topic = p_topic AND key = p_key;
    END LOOP;
    RETURN earlier;
END $$;
