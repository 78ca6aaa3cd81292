-- What a client calls after it has put run p_id in the line of a key that it has locked. Cancelling is left to a delivery,
-- since the client's transaction may be long, and must not keep the holder's row locked.
CREATE OR REPLACE FUNCTION perdure.settle_key(p_workspace text, p_key text, p_id uuid, p_replaces bool DEFAULT false)
RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    passed bool := perdure.pass_key(p_workspace, p_key);
BEGIN
    IF NOT passed OR (p_replaces AND perdure.key_holder(p_workspace, p_key) <> p_id) THEN
        INSERT INTO perdure.rechecks (run_id) VALUES (p_id);
    END IF;
END $$;
