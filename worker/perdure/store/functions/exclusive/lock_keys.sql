-- Locks exclusive keys for a client, in one order, waiting if need be. It writes each row, so that a transaction with an
-- older snapshot fails and does not act on what it saw. Call perdure.pass_key for each before the commit.
CREATE OR REPLACE FUNCTION perdure.lock_keys(p_workspace text, p_keys text[]) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO perdure.exclusive_keys AS k (workspace, key)
    SELECT DISTINCT p_workspace, given FROM unnest(p_keys) given ORDER BY given
    ON CONFLICT (workspace, key) DO UPDATE SET holder = k.holder;
END $$;
