-- Whether a live worker serves the flow, leaving out those of the builds in p_except.
CREATE OR REPLACE FUNCTION perdure.is_served(p_flow bigint, p_except text[] DEFAULT '{}') RETURNS bool LANGUAGE sql STABLE
RETURN EXISTS (
    SELECT FROM perdure.flows f, perdure.workers w
    WHERE f.id = p_flow AND perdure.serves(w, f) AND w.build <> ALL (p_except)
);
