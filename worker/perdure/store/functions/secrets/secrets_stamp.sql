-- Changes whenever a workspace's secrets do, and is 0 if it has none. It is volatile so that a claim reads it
-- with a new snapshot, and so sees every secret that was set before its run was started.
CREATE OR REPLACE FUNCTION perdure.secrets_stamp(p_workspace text) RETURNS bigint LANGUAGE plpgsql VOLATILE AS $$
BEGIN
    RETURN (SELECT coalesce(bit_xor(stamp), 0) FROM perdure.secrets WHERE workspace = p_workspace);
END $$;
