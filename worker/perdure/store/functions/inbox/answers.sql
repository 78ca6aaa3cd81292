-- The outcomes of those of the given asks that have one. `place` counts from 1. `outcome` is one of:
--   answered, failed    `answer` is the value or the error
--   signal              its key was used for a plain signal, which gets no answer
--   continued           a run took it, and went on with continue_as before it replied
--   gone                retention has deleted it
--   a run's status      the run ended with the ask open
-- Ending a run does not touch its asks, so that runs which have none pay nothing.
CREATE OR REPLACE FUNCTION perdure.answers(p_addresses uuid[], p_topics text[], p_keys text[])
RETURNS TABLE (place bigint, outcome text, answer bytea) LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
BEGIN
    RETURN QUERY
    SELECT * FROM (
        SELECT given.place, CASE
            WHEN k.key IS NULL THEN 'gone'
            WHEN k.ask IS NULL THEN 'signal'
            WHEN k.answer IS NOT NULL THEN k.ask
            ELSE (
                SELECT CASE WHEN continued_as IS NOT NULL THEN 'continued' WHEN finished_at IS NOT NULL THEN status::text END
                FROM perdure.runs
                WHERE id = (SELECT CASE WHEN k.ask = 'taken' THEN k.run_id ELSE perdure.latest(k.address) END)
            )
        END AS outcome, k.answer
        FROM unnest(p_addresses, p_topics, p_keys) WITH ORDINALITY given (address, topic, key, place)
        LEFT JOIN LATERAL (
            SELECT * FROM perdure.message_keys WHERE address = given.address AND topic = given.topic AND key = given.key LIMIT 1
        ) k ON true
        OFFSET 0
    ) asks WHERE outcome IS NOT NULL;
END $$;
