-- Whether a live build of the flow has a state handler for one of the topics.
CREATE OR REPLACE FUNCTION perdure.is_handled(p_flow bigint, p_topics text[]) RETURNS bool LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN EXISTS (SELECT FROM perdure.live_builds(p_flow) WHERE spec -> 'handlers' ?| p_topics);
END $$;
