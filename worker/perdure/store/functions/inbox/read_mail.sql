-- The messages, children's outcomes and events that have arrived for a run's open waits, oldest first. `counter` is the
-- run's count of deliveries in the same snapshot, which the worker sends back when it parks the run.
CREATE OR REPLACE FUNCTION perdure.read_mail(p_run uuid, p_wanted jsonb, p_page int)
RETURNS TABLE (counter int, topic text, at bigint, value bytea, id bigint, failed bool, key text, cancelled text, ask text)
LANGUAGE plpgsql STABLE
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
#variable_conflict use_column
DECLARE
    -- Adding nothing makes a copy in memory, so that the stored value is not fetched again for each wait.
    cursors jsonb := CASE WHEN p_wanted -> 'events' <> '[]' THEN perdure.event_cursors(p_run) || '{}' END;
BEGIN
    RETURN QUERY
    SELECT r.mail, letter.* FROM perdure.runs r LEFT JOIN LATERAL (
        (SELECT m.topic, perdure.micros(m.sent_at) AS at, m.payload, m.id, false, '', NULL::text, m.ask
         FROM jsonb_each_text(p_wanted -> 'inbox') wanted, LATERAL (
             SELECT * FROM perdure.inbox
             WHERE address = coalesce(r.origin_id, r.id) AND topic = wanted.key AND payload IS NOT NULL
             ORDER BY id LIMIT wanted.value::int
         ) m ORDER BY m.id LIMIT p_page)
        UNION ALL
        (SELECT 'child:' || child, perdure.micros(c.finished_at), coalesce(c.output, c.error), 0,
                c.status <> 'completed', '', c.reason, NULL
         FROM jsonb_array_elements_text(p_wanted -> 'children') child, LATERAL (
             SELECT id, finished_at, continued_as FROM perdure.runs WHERE id = child::uuid LIMIT 1
         ) named, LATERAL (
             SELECT * FROM perdure.runs WHERE named.finished_at IS NOT NULL
               AND id = CASE WHEN named.continued_as IS NULL THEN named.id ELSE perdure.latest(named.id) END LIMIT 1
         ) c WHERE c.finished_at IS NOT NULL ORDER BY c.finished_at LIMIT p_page)
        UNION ALL
        SELECT 'event:' || q.name, perdure.micros(e.sent_at), e.payload, e.id, false, q.key, NULL, NULL
        FROM jsonb_to_recordset(p_wanted -> 'events') q (key text, name text, match jsonb, seen bigint[]), LATERAL (
            SELECT cursors #> ARRAY['kinds', perdure.event_kind(q.name, q.match)] AS kind OFFSET 0
        ) c, LATERAL (
            SELECT * FROM perdure.events
            WHERE workspace = r.workspace AND name = q.name
              AND sent_at >= coalesce(
                  perdure.instant(coalesce(c.kind -> 'since', cursors -> 'since')::bigint), r.events_since, r.created_at)
              AND fields @> q.match AND id <> ALL (q.seen || ARRAY(SELECT jsonb_array_elements(c.kind -> 'taken')::bigint))
            ORDER BY sent_at LIMIT 1
        ) e
    ) letter ON true
    WHERE r.id = p_run;
END $$;
