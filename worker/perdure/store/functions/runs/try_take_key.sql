-- Gives a run an idempotency key, and returns the run that has the key now. Returns NULL if that cannot be told yet: an
-- open transaction has started a run with it, and a daemon must not wait for an application.
CREATE OR REPLACE FUNCTION perdure.try_take_key(p_id uuid, p_workspace text, p_key text) RETURNS uuid LANGUAGE plpgsql
SET lock_timeout = '2ms' AS $$
BEGIN
    UPDATE perdure.runs SET key = p_key WHERE id = p_id;
    RETURN p_id;
EXCEPTION
    WHEN unique_violation THEN
        RETURN (SELECT id FROM perdure.runs WHERE workspace = p_workspace AND key = p_key);  -- retention may have deleted it
    WHEN lock_not_available THEN
        RETURN NULL;
END $$;
