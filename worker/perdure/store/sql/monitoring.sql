-- name: queue_backlogs
SELECT (SELECT queue FROM perdure.flows WHERE id = flow_id), sum(ready)::bigint AS ready, sum(unserved)::bigint AS unserved,
       sum(limited)::bigint AS limited, max(age) AS age
FROM perdure.flow_backlogs() GROUP BY 1

-- name: served_flows
-- The flows whose series start at 0. Documents may be many and idle, so they get only half of the names.
SELECT name, queue FROM perdure.flows
WHERE id = ANY (ARRAY(SELECT unnest(flows) FROM perdure.workers WHERE live_until > now()))
UNION
(SELECT f.name, f.queue FROM perdure.graphs g
 JOIN perdure.flows f ON (f.name, f.workspace, f.version) = (g.name, g.workspace, g.active)
 WHERE g.enabled ORDER BY g.workspace, g.name LIMIT 100)
ORDER BY name

-- name: retrying_runs
SELECT flow, count(DISTINCT run_id) FROM perdure.backoffs GROUP BY flow

-- name: schedules_by_flow
-- The worst figures among each flow's schedules.
SELECT flow, max(overdue) AS overdue, max(skipped) AS skipped, max(failed_runs) AS failed_runs
FROM perdure.schedule_health WHERE NOT paused GROUP BY flow

-- name: take_uncounted_ends
-- Each end goes to one caller. Those that share a bucket of the histogram $1 are returned as one row.
WITH taken AS (
    DELETE FROM perdure.uncounted_ends
    WHERE ctid = ANY (ARRAY(SELECT ctid FROM perdure.uncounted_ends LIMIT 100000 FOR UPDATE SKIP LOCKED))
    RETURNING *
)
SELECT flow, status::text, avg(seconds), count(*) FROM taken GROUP BY flow, status, width_bucket(seconds, $1::float8[])

-- name: drop_uncounted_ends
DELETE FROM perdure.uncounted_ends WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM perdure.uncounted_ends WHERE ended_at < now() - interval '1 hour' LIMIT 100000 FOR UPDATE SKIP LOCKED
))

-- name: report_health
UPDATE perdure.workers SET problem = $2, scarce = $3 WHERE id = $1 AND (problem, scarce) IS DISTINCT FROM ($2, $3::jsonb)
