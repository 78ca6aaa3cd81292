-- The newest run of the continue_as chain that began with p_address, or that run itself if it never continued. A
-- chain's first id is called its address, because messages for any of its runs are sent there.
CREATE OR REPLACE FUNCTION perdure.latest(p_address uuid) RETURNS uuid LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN coalesce((SELECT id FROM perdure.runs WHERE origin_id = p_address AND continued_as IS NULL), p_address);
END $$;
