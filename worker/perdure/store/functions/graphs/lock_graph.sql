-- Locks a graph flow's row, making it if need be.
CREATE OR REPLACE FUNCTION perdure.lock_graph(p_workspace text, p_name text) RETURNS perdure.graphs LANGUAGE plpgsql AS $$
DECLARE
    g perdure.graphs;
BEGIN
    INSERT INTO perdure.graphs (workspace, name) VALUES (p_workspace, p_name) ON CONFLICT DO NOTHING;
    SELECT * INTO g FROM perdure.graphs WHERE workspace = p_workspace AND name = p_name FOR UPDATE;
    IF g.active IS NULL AND EXISTS (SELECT FROM perdure.flows WHERE name = p_name AND workspace = '') THEN
        RAISE 'A flow in code is called %. Give the document another name.', p_name USING ERRCODE = 'PD002';
    END IF;
    RETURN g;
END $$;
