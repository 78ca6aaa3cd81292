-- Stores a graph flow's unpublished text.
CREATE OR REPLACE FUNCTION perdure.save_draft(p_workspace text, p_name text, p_text text) RETURNS void LANGUAGE sql
BEGIN ATOMIC
    SELECT perdure.lock_graph(p_workspace, p_name);
    UPDATE perdure.graphs SET draft = p_text, drafted_at = now() WHERE workspace = p_workspace AND name = p_name;
END;
