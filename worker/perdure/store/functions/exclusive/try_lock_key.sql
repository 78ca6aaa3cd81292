-- Locks an exclusive key for a daemon, which must not wait for an application's transaction. Returns whether it could.
CREATE OR REPLACE FUNCTION perdure.try_lock_key(p_workspace text, p_key text) RETURNS bool LANGUAGE plpgsql
SET lock_timeout = '2ms' AS $$
BEGIN
    PERFORM FROM perdure.exclusive_keys WHERE workspace = p_workspace AND key = p_key FOR UPDATE SKIP LOCKED;
    IF FOUND OR EXISTS (SELECT FROM perdure.exclusive_keys WHERE workspace = p_workspace AND key = p_key) THEN
        RETURN FOUND;
    END IF;
    BEGIN
        -- An insert cannot skip a row that another transaction has inserted and not yet committed.
        INSERT INTO perdure.exclusive_keys (workspace, key) VALUES (p_workspace, p_key) ON CONFLICT DO NOTHING;
        RETURN FOUND;
    EXCEPTION WHEN lock_not_available THEN
        RETURN false;
    END;
END $$;
