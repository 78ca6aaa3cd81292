-- name: match_runs
SELECT run.* FROM unnest(perdure.match_runs($1, $2, $3, $4)) WITH ORDINALITY page (id, place),
    LATERAL (SELECT * FROM perdure.run_summaries WHERE id = page.id LIMIT 1) run
ORDER BY page.place

-- name: retrying_steps
-- For each of these runs that is retrying, the step whose turn comes first.
SELECT given::text AS run_id, b.* FROM unnest($1::uuid[]) given, LATERAL (
    SELECT key AS step, attempt AS attempts, code, message, first_failed_at AS since, next_at FROM perdure.backoffs
    WHERE run_id = given ORDER BY next_at, key LIMIT 1
) b

-- name: search_runs
SELECT run.* FROM unnest(perdure.search_runs($1, $2, $3, $4, $5)) WITH ORDINALITY page (id, place),
    LATERAL (SELECT * FROM perdure.run_summaries WHERE id = page.id LIMIT 1) run
ORDER BY page.place

-- name: failure_groups
SELECT * FROM perdure.failure_groups($1, $2, $3)

-- name: flow_health
SELECT * FROM perdure.flow_health($1, $2, $3, $4)

-- name: period_start
SELECT date_trunc($1, now(), 'UTC') - ($2::int - 1) * make_interval(secs => $3)

-- name: flow_durations
SELECT * FROM perdure.flow_durations($1, $2, $3, $4)

-- name: flow_deploys
-- The first start of each build that has the flow, and each change of a graph flow's active version.
SELECT * FROM (
    SELECT min(d.deployed_at) AS at, 'build ' || left(d.build, 12) AS what
    FROM perdure.flows f JOIN perdure.declarations d ON d.flow_id = f.id
    WHERE f.name = $2 AND f.workspace = '' GROUP BY d.build
    UNION ALL
    SELECT at, action || ' ' || detail FROM (
        SELECT * FROM perdure.audit WHERE workspace = $1 AND run_id IS NULL ORDER BY id DESC LIMIT 1000
    ) latest WHERE flow = $2 AND action IN ('publish', 'activate')
) deploys WHERE at >= $3 ORDER BY at DESC LIMIT 200

-- name: add_step_durations
SELECT perdure.add_durations(ARRAY(
    SELECT ROW(c ->> 0, c ->> 1, c ->> 2, now(), (c -> 3)::int, (c -> 4)::bigint)::perdure.duration_count
    FROM jsonb_array_elements($1) c
))
