-- Applies the effect of perdure.signal in flow code. An effect returns nothing to its flow, and a run that is missing
-- or has ended must not fail the commit. So the sender's own inbox gets a receipt, which says what became of the signal.
CREATE OR REPLACE FUNCTION perdure.send_signal(r perdure.runs, e jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    sent record := perdure.post_message(
        r.workspace, perdure.find_run(r.workspace, e ->> 'to'), e ->> 'name', decode(e ->> 'payload', 'base64'), e ->> 'key', false
    );
BEGIN
    INSERT INTO perdure.inbox (address, topic, payload, delivered) VALUES (
        coalesce(r.origin_id, r.id), e ->> 'receipt',
        convert_to(CASE WHEN sent.address IS NULL THEN 'missing' ELSE coalesce(sent.ended, 'sent') END, 'UTF8'), true
    );
END $$;
