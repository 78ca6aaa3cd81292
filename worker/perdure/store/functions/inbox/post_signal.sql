-- perdure.post_message for a caller outside a flow: it raises if the run cannot be sent anything, and gives a message
-- that is no repeat a line in the audit trail if p_actor is given. Returns the address to deliver to.
CREATE OR REPLACE FUNCTION perdure.post_signal(
    p_workspace text, p_run uuid, p_name text, p_payload bytea, p_key text, p_ask bool, p_actor text
) RETURNS uuid LANGUAGE plpgsql AS $$
DECLARE
    sent record := perdure.post_message(p_workspace, p_run, p_name, p_payload, p_key, p_ask);
BEGIN
    IF sent.address IS NULL THEN
        RAISE 'There is no run % in workspace %.', p_run, p_workspace USING ERRCODE = 'PD001';
    ELSIF sent.ended IS NOT NULL THEN
        RAISE 'Run % is %, so it cannot %.', p_run, sent.ended, CASE WHEN p_ask THEN 'be asked' ELSE 'receive a signal' END
            USING ERRCODE = 'PD002';
    ELSIF sent.posted AND p_actor IS NOT NULL THEN
        PERFORM perdure.record(p_workspace, p_run, p_actor, CASE WHEN p_ask THEN 'ask' ELSE 'signal' END, p_name);
    END IF;
    RETURN sent.address;
END $$;

-- The client of release 0.1 calls this one.
CREATE OR REPLACE FUNCTION perdure.post_signal(p_workspace text, p_run uuid, p_name text, p_payload bytea)
RETURNS uuid LANGUAGE plpgsql AS $$
BEGIN
    RETURN perdure.post_signal(p_workspace, p_run, p_name, p_payload, NULL, false, NULL);
END $$;
