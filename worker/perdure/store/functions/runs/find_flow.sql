-- The flow that a name means in a workspace. A graph flow hides a code flow of the same name. With no version, it is a
-- graph flow's active version, or a code flow's highest version that a live worker serves, or else the last one seen.
-- `perdure run` does not count as a worker here, since it would take none of the runs.
CREATE OR REPLACE FUNCTION perdure.find_flow(p_workspace text, p_name text, p_version int) RETURNS perdure.flows
LANGUAGE plpgsql STABLE AS $$
DECLARE
    g perdure.graphs;
    f perdure.flows;
BEGIN
    SELECT * INTO g FROM perdure.graphs WHERE workspace = p_workspace AND name = p_name;
    IF g.active IS NOT NULL OR (g.name IS NOT NULL AND p_version IS NOT NULL) THEN
        SELECT * INTO f FROM perdure.flows
        WHERE name = p_name AND workspace = p_workspace AND version = coalesce(p_version, g.active);
    END IF;
    IF f.id IS NULL AND g.active IS NULL THEN
        SELECT * INTO f FROM perdure.flows
        WHERE name = p_name AND workspace = '' AND version = coalesce(p_version, version)
        ORDER BY CASE WHEN p_version IS NULL AND EXISTS (
                     SELECT FROM perdure.live_builds(id) WHERE deployed AND executes
                 ) THEN version END DESC NULLS LAST,
                 seen_at DESC, version DESC
        LIMIT 1;
    END IF;
    IF f.id IS NULL AND g.name IS NOT NULL AND g.active IS NULL AND p_version IS NULL THEN
        RAISE 'Flow % has no active version. Publish one: perdure publish FILE', p_name USING ERRCODE = 'PD002';
    END IF;
    RETURN f;
END $$;
