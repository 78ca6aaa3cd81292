-- The id of a code flow's version. The row is made if it is missing, because a run may start a child of a flow that no
-- worker has registered yet.
CREATE OR REPLACE FUNCTION perdure.code_flow(p_name text, p_version int) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    known bigint := (SELECT id FROM perdure.flows WHERE name = p_name AND workspace = '' AND version = p_version);
BEGIN
    IF known IS NULL THEN
        INSERT INTO perdure.flows (name, version) VALUES (p_name, p_version) ON CONFLICT DO NOTHING;
        RETURN (SELECT id FROM perdure.flows WHERE name = p_name AND workspace = '' AND version = p_version);
    END IF;
    RETURN known;
END $$;
