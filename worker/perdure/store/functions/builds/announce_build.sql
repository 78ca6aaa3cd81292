-- Gives a build its say, once its worker has begun to serve p_flows. Signals may have come for its handlers
-- before it was live, to runs that another build had parked or holds. Those runs are made to read their inboxes again.
CREATE OR REPLACE FUNCTION perdure.announce_build(p_build text, p_flows bigint[]) RETURNS void LANGUAGE plpgsql
SET jit = off AS $$
DECLARE
    handled text[] := ARRAY(
        SELECT DISTINCT jsonb_array_elements_text(spec -> 'handlers') FROM perdure.declarations
        WHERE flow_id = ANY (p_flows) AND build = p_build
    );
BEGIN
    PERFORM perdure.follow_builds(p_flows);
    IF handled <> '{}' THEN
        INSERT INTO perdure.inbox (address, topic)
        SELECT m.address, m.topic
        FROM (SELECT DISTINCT address, topic FROM perdure.inbox WHERE topic = ANY (handled)) m,
            LATERAL (SELECT * FROM perdure.runs WHERE id = perdure.latest(m.address) LIMIT 1) r
        WHERE r.flow_id = ANY (p_flows) AND r.build <> p_build AND (r.token IS NOT NULL OR m.topic <> ALL (r.topics));
    END IF;
END $$;
