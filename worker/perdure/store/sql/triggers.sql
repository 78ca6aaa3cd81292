-- name: sync_triggers
SELECT perdure.sync_triggers()

-- name: claim_turns
-- A poll's function is in the app, so its firing goes only to a worker with that flow ($1) or that step ($2).
-- Firings that this worker is still working on ($6) are left alone even if their lease ran out.
-- Schedules ($7) are claimed apart from the rest, so that slow polls cannot make one late.
-- The worker's own build ($3) must poll with that function, since an older one may lack it.
WITH due AS MATERIALIZED (
    SELECT t.id, live.flow_id, live.spec
    FROM perdure.triggers t, perdure.triggers_of(t.workspace, t.flow) live, perdure.flows f
    WHERE t.due_at <= now() AND t.run IS NULL AND t.id <> ALL ($6::bigint[])
        AND (live.type, live.source, live.spec) = (t.type, t.source, t.spec) AND live.reason IS NULL AND f.id = live.flow_id
        AND (t.type = 'schedule') = $7
        AND (live.spec ->> 'function' IS NULL OR f.id = ANY ($1::bigint[]) AND EXISTS (
                SELECT FROM perdure.declarations d, jsonb_array_elements(d.spec -> 'triggers') own
                WHERE d.flow_id = f.id AND d.build = $3 AND own -> 'function' = live.spec -> 'function')
            OR f.workspace <> '' AND live.spec ->> 'function' = ANY ($2::text[]))
    ORDER BY t.due_at LIMIT $5
    FOR NO KEY UPDATE OF t SKIP LOCKED
)
UPDATE perdure.triggers t SET token = gen_random_uuid(), due_at = now() + make_interval(secs => $4)
FROM due WHERE t.id = due.id
RETURNING t.id, t.token, t.workspace, t.flow, t.type, t.source, t.run, due.flow_id, due.spec, t.cursor, t.failures, now(),
    t.last_success_at IS NULL AS first,
    EXISTS (SELECT FROM perdure.runs WHERE id = perdure.latest(t.last_run) AND finished_at IS NULL) AS busy

-- name: claim_made_schedules
-- As claim_turns, for the schedules that were made at run time.
WITH due AS MATERIALIZED (
    SELECT id FROM perdure.triggers
    WHERE due_at <= now() AND run IS NOT NULL AND id <> ALL ($3::bigint[])
        AND flow = ANY (ARRAY(SELECT DISTINCT name FROM perdure.flows WHERE perdure.is_served(id)))
    ORDER BY due_at LIMIT $2
    FOR NO KEY UPDATE SKIP LOCKED
)
UPDATE perdure.triggers t SET token = gen_random_uuid(), due_at = now() + make_interval(secs => $1)
FROM due WHERE t.id = due.id
RETURNING t.id, t.token, t.workspace, t.flow, t.type, t.source, t.run,
    (perdure.find_flow(t.workspace, t.flow, NULL)).id AS flow_id, t.spec, t.cursor, t.failures, now(),
    t.last_success_at IS NULL AS first,
    EXISTS (SELECT FROM perdure.runs WHERE id = perdure.latest(t.last_run) AND finished_at IS NULL) AS busy

-- name: next_turn
SELECT extract(epoch FROM min(due_at) - now())::float8 FROM perdure.triggers WHERE due_at > now()

-- name: extend_turns
-- Extends the leases of firings. With no time left ($2 is 0), it releases them.
UPDATE perdure.triggers SET due_at = now() + make_interval(secs => $2), token = CASE WHEN $2 > 0 THEN token END
WHERE id IN (SELECT id FROM perdure.triggers WHERE token = ANY ($1::uuid[]) FOR NO KEY UPDATE SKIP LOCKED)

-- name: end_turn
SELECT ended, CASE WHEN ended AND $9::timestamptz IS NOT NULL THEN perdure.note_tick($1, $9, $10) END
FROM perdure.end_turn($1, $2, $3, $4::text::jsonb, $5, $6, $7, $8) ended

-- name: fail_turn
UPDATE perdure.triggers SET
    token = NULL, due_at = now() + make_interval(secs => $3), last_error = $4, last_error_at = now(),
    failures = failures + 1
WHERE id = $1 AND token = $2

-- name: known_marks
SELECT mark FROM perdure.trigger_marks WHERE trigger_id = $1 AND mark = ANY ($2::bytea[])

-- name: triggers_of
SELECT f.*, live.source, live.spec
FROM perdure.triggers_of($1, $2) live JOIN perdure.flows f ON f.id = live.flow_id WHERE live.type = $3

-- name: mail_triggers
-- Those of the SMTP listener that a recipient ($2, without its +suffix) names.
SELECT f.*, live.source, live.spec
FROM perdure.live_triggers live JOIN perdure.flows f ON f.id = live.flow_id
WHERE live.workspace = $1 AND live.type = 'email' AND NOT live.timed
    AND lower($2) = lower(coalesce(live.spec ->> 'address', live.flow || '@' || split_part($2, '@', 2)))

-- name: fire_trigger
SELECT perdure.fire_trigger($1, $2, $3, $4::text::jsonb)::text

-- name: fail_delivery
-- An error that any outsider can cause ($6 is 0) is shown but not counted, and is written once a second at most.
INSERT INTO perdure.triggers AS t (workspace, flow, type, source, last_error, last_error_at, failures)
VALUES ($1, $2, $3, $4, $5, now(), $6)
ON CONFLICT (workspace, flow, type, source) DO UPDATE SET
    last_error = $5, last_error_at = now(), failures = t.failures + $6
WHERE $6 > 0 OR t.failures = 0 AND (t.last_error_at > now() - interval '1 second') IS NOT TRUE

-- name: list_triggers
SELECT live.flow, live.version, live.type, live.source, live.name, p.actor AS paused_by,
    coalesce(live.reason, 'Paused by ' || p.actor, perdure.safety_pause($1, live.flow)) AS reason,
    CASE WHEN live.reason IS NOT NULL THEN NULL WHEN t.token IS NULL THEN t.due_at ELSE now() END AS next_at,
    t.last_success_at, t.last_run::text, t.last_error, t.last_error_at, coalesce(t.failures, 0) AS failures,
    CASE WHEN live.type = 'schedule' AND p.actor IS NULL THEN perdure.schedule_problem(t) END AS problem
FROM (
    SELECT flow, version, type, source, source AS stored, CASE type WHEN 'schedule' THEN flow END AS name, reason
    FROM perdure.live_triggers WHERE workspace = $1
    UNION ALL
    SELECT made.flow, f.version, made.type, perdure.trigger_source($1, made.flow, made.spec), made.source, made.source,
        CASE WHEN NOT f.served THEN 'No live worker serves the flow' END
    FROM perdure.triggers made JOIN (
        SELECT name, found.version, perdure.is_served(found.id) AS served
        FROM (SELECT DISTINCT flow AS name FROM perdure.triggers WHERE workspace = $1 AND run IS NOT NULL) named,
            perdure.find_flow($1, name, NULL) found (id, workspace, found_name, version)
        OFFSET 0
    ) f ON f.name = made.flow
    WHERE made.workspace = $1 AND made.run IS NOT NULL
) live
LEFT JOIN perdure.triggers t ON (t.workspace, t.flow, t.type, t.source) = ($1, live.flow, live.type, live.stored)
LEFT JOIN perdure.paused_schedules p ON (p.workspace, p.name) = ($1, live.name)
ORDER BY live.flow, live.type, live.name, live.source

-- name: failing_triggers
-- Of all workspaces. It starts from the few that have failed, so healthy triggers cost it little.
SELECT count(*) FROM perdure.triggers t
WHERE t.failures > 0 AND (t.run IS NOT NULL AND t.due_at IS NOT NULL OR EXISTS (
    SELECT FROM perdure.triggers_of(t.workspace, t.flow) live
    WHERE (live.type, live.source) = (t.type, t.source) AND live.enabled
))

-- name: database_time
SELECT clock_timestamp()

-- name: put_schedule
SELECT perdure.put_schedule($1, $2, $3::text::jsonb, $4::text::jsonb, $5, $6, $7)

-- name: delete_schedule
WITH deleted AS (
    DELETE FROM perdure.triggers WHERE workspace = $1 AND source = $2 AND run IS NOT NULL RETURNING flow
), unpaused AS (
    DELETE FROM perdure.paused_schedules WHERE workspace = $1 AND name = $2 AND EXISTS (SELECT FROM deleted)
)
SELECT perdure.record($1, NULL, $3, 'unschedule', $2, flow) FROM deleted

-- name: schedules_named
WITH made AS (SELECT flow, source, spec, run FROM perdure.triggers WHERE workspace = $1 AND source = $2 AND run IS NOT NULL)
SELECT * FROM made
UNION ALL
SELECT $2, source, spec, NULL FROM perdure.triggers_of($1, $2) WHERE type = 'schedule' AND NOT EXISTS (SELECT FROM made)

-- name: schedule_names
SELECT flow AS name FROM perdure.live_triggers WHERE workspace = $1 AND type = 'schedule'
UNION (SELECT source FROM perdure.triggers WHERE workspace = $1 AND run IS NOT NULL LIMIT 1000)

-- name: pause_schedule
SELECT perdure.pause_schedule($1, $2, $3, $4, $5)

-- name: fire_schedule
SELECT perdure.create_runs($1, $2::text::jsonb)::text[], perdure.record($1, NULL, $3, 'schedule ' || $4, $5, $6)
