-- Works out which events the run that continues r may take, so that a chain gets each event once, as one run does.
-- p_waited has {"name", "match", "taken"} for each kind of event that r waited for, with the ids of those that it took.
--
-- A list of all the events that a chain ever took would grow without end. So `cursors` is {"since", "kinds"}, and each
-- kind (see perdure.event_kind) has, beside its name and match:
--   since   every matching event before this time has been taken
--   taken   the ids of the later ones that have been taken too; usually none
--   last    the time of the newest event that was taken
--   waited  when the last run that waited for this kind was made
-- A kind that is not listed begins at the outer `since`, which is at first the start of the chain. Only the 100 kinds
-- that were waited for last are listed, or all of r's if those are more. When one is dropped, the outer `since` moves
-- past the events that it took, so that none is taken again. Times are in microseconds.
--
-- Retention must keep the events from `needed_since` on: those that the listed kinds have yet to take, and for other
-- kinds all since r was made, or since the oldest event that r took if the chain is working through a backlog.
CREATE OR REPLACE FUNCTION perdure.carry_events(r perdure.runs, p_waited jsonb, OUT cursors jsonb, OUT needed_since timestamptz)
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    inherited jsonb := perdure.event_cursors(r.id);
    began bigint := coalesce((inherited -> 'since')::bigint, perdure.micros(coalesce(r.events_since, r.created_at)));
    others_since bigint := began;
    kinds jsonb[] := '{}';
    settled timestamptz;
    k record;
    took record;
    since timestamptz;
    reach int;
BEGIN
    needed_since := r.created_at;
    FOR k IN
        SELECT *, row_number() OVER (ORDER BY is_fresh DESC, waited DESC, last DESC NULLS LAST) AS place FROM (
            SELECT coalesce(fresh.name, old.value ->> 'name') AS name, coalesce(fresh.match, old.value -> 'match') AS match,
                   coalesce((old.value -> 'since')::bigint, began) AS since, (old.value ->> 'last')::bigint AS last,
                   ARRAY(SELECT jsonb_array_elements(old.value -> 'taken')::bigint) || fresh.taken AS taken,
                   fresh.key IS NOT NULL AS is_fresh,
                   CASE WHEN fresh.key IS NULL THEN (old.value -> 'waited')::bigint ELSE perdure.micros(r.created_at) END AS waited
            FROM jsonb_each(inherited -> 'kinds') old FULL JOIN (
                SELECT perdure.event_kind(name, match) AS key, min(name) AS name, min(match::text)::jsonb AS match,
                       array_remove(array_agg(id), NULL) AS taken
                FROM jsonb_to_recordset(p_waited) w (name text, match jsonb, taken bigint[]) LEFT JOIN unnest(taken) id ON true
                GROUP BY 1
            ) fresh USING (key)
        ) merged
    LOOP
        IF k.place > 100 AND NOT k.is_fresh THEN
            others_since := greatest(others_since, k.last + 1);
            CONTINUE;
        END IF;
        settled := coalesce(settled, perdure.events_settled());

        -- The cursor moves up to the first matching event that is not taken. It looks only so far in one go, because
        -- the commits of the worker's other runs wait for this one.
        reach := cardinality(k.taken) + CASE WHEN k.is_fresh THEN least(10000, 200000 / jsonb_array_length(p_waited)) ELSE 100 END;
        since := perdure.instant(k.since);
        since := greatest(since, least(settled, (
            SELECT sent_at FROM (
                SELECT id, fields, sent_at, row_number() OVER (ORDER BY sent_at ROWS UNBOUNDED PRECEDING) AS place
                FROM perdure.events WHERE workspace = r.workspace AND name = k.name AND sent_at >= since ORDER BY sent_at
            ) ahead
            WHERE place > reach OR (fields @> k.match AND id NOT IN (SELECT unnest(k.taken))) LIMIT 1
        )));

        SELECT min(sent_at) AS first, max(sent_at) AS last, coalesce(array_agg(id) FILTER (WHERE sent_at >= since), '{}') AS ids
        INTO took FROM perdure.events WHERE id = ANY (k.taken);
        needed_since := least(needed_since, since, took.first);
        kinds := kinds || jsonb_build_object(
            'name', k.name, 'match', k.match, 'since', perdure.micros(since), 'taken', took.ids,
            'last', greatest(k.last, perdure.micros(took.last)), 'waited', k.waited
        );
    END LOOP;
    cursors := jsonb_build_object('since', others_since, 'kinds', (
        SELECT coalesce(jsonb_object_agg(perdure.event_kind(kind ->> 'name', kind -> 'match'), kind), '{}') FROM unnest(kinds) kind
    ));
END $$;
