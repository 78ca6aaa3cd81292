-- The builds of the live workers that have a code flow. `age` is 1 for the newest: the one whose first worker started
-- last. A restart therefore never makes an old build new, and `perdure run` comes after every deployed build.
CREATE OR REPLACE FUNCTION perdure.live_builds(p_flow bigint)
RETURNS TABLE (build text, spec jsonb, deployed bool, executes bool, age bigint) LANGUAGE sql STABLE
BEGIN ATOMIC
    SELECT live.build, d.spec, d.deployed_at IS NOT NULL OR d.spec IS NULL, live.executes,
           row_number() OVER (ORDER BY d.deployed_at DESC NULLS LAST, d.seen_at DESC, live.build)
    FROM (
        SELECT w.build, bool_or(w.slots > 0) AS executes FROM perdure.workers w
        WHERE w.live_until > now() AND p_flow = ANY (w.flows) GROUP BY w.build
    ) live LEFT JOIN perdure.declarations d ON d.flow_id = p_flow AND d.build = live.build;
END;
