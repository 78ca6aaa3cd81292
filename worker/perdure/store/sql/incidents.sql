-- name: flows_and_queues
SELECT DISTINCT name AS flow, queue FROM perdure.flows WHERE workspace IN ('', $1)

-- name: list_suspensions
SELECT * FROM perdure.list_suspensions($1, $2, $3)

-- name: suspend
SELECT listed.* FROM perdure.suspend($1, $2, $3, $4, $5) suspended, perdure.list_suspensions($1, $2, suspended) listed

-- name: unsuspend
SELECT listed.* FROM perdure.unsuspend($1, $2, $3, $4, $5) lifted, perdure.list_suspensions($1, $2, lifted) listed

-- name: retry
SELECT perdure.retry($1, $2, $3, $4)

-- name: result_schema
SELECT schema FROM perdure.backoffs WHERE run_id = $2 AND key = $3 AND workspace = $1 COLLATE "C"

-- name: resolve
SELECT perdure.resolve($1, $2, $3::text::jsonb, $4)

-- name: intervention_standing
-- Whether the run is done with a message, and if not, whether something keeps it from reading it.
SELECT finished_at IS NOT NULL OR NOT EXISTS (SELECT FROM perdure.inbox WHERE id = $3),
    token IS NULL AND (status = 'paused' OR perdure.is_suspended(id, workspace, flow_id) OR NOT perdure.is_served(flow_id))
FROM perdure.runs WHERE id = $2 AND workspace = $1

-- name: set_aside_some
SELECT perdure.set_aside_some($1, $2, $3)

-- name: let_out
SELECT perdure.let_out()

-- name: choose_runs
SELECT ids[:$6]::text[] AS ids, cardinality(ids) AS total FROM perdure.runs_to_act_on($1, $2, $3::text::jsonb, $4, $5) ids

-- name: accept_bulk
SELECT perdure.accept_bulk($1, $2, $3::text::jsonb, $4, $5, $6, $7::text::jsonb, $8)::text

-- name: list_bulk
SELECT id::text, action, filter, actor AS by, created_at, finished_at, stopped_by, total, done, refused,
    total - done - refused AS "left", waiting, refusals, warnings
FROM perdure.bulk_actions WHERE workspace = $1 AND ($2::uuid IS NULL OR id = $2) ORDER BY created_at DESC LIMIT 50

-- name: stop_bulk
WITH stopped AS (
    UPDATE perdure.bulk_actions SET finished_at = now(), stopped_by = $3, due_at = NULL, token = NULL, waiting = NULL
    WHERE id = $2 AND workspace = $1 AND finished_at IS NULL RETURNING id, action, filter
), dropped AS (
    DELETE FROM perdure.bulk_items WHERE action_id = (SELECT id FROM stopped)
)
SELECT perdure.record($1, NULL, $3, 'stop bulk ' || action, id::text, filter ->> 'flow') FROM stopped

-- name: claim_bulk
-- A workspace's replays go one action after another, so that two which list the same run cannot both replay it.
UPDATE perdure.bulk_actions SET token = gen_random_uuid(), due_at = now() + make_interval(secs => $2)
WHERE id = (
    SELECT id FROM perdure.bulk_actions b
    WHERE due_at <= now() AND ($1::uuid IS NULL OR id = $1) AND NOT EXISTS (
        SELECT FROM perdure.bulk_actions earlier
        WHERE b.action = 'replay' AND earlier.due_at IS NOT NULL AND earlier.action = b.action
          AND earlier.workspace = b.workspace AND earlier.created_at < b.created_at)
    ORDER BY due_at LIMIT 1 FOR UPDATE SKIP LOCKED
)
RETURNING id, token, workspace, action, filter, options, actor, created_at

-- name: next_bulk_items
SELECT place, run_id::text FROM perdure.bulk_items WHERE action_id = $1 ORDER BY place LIMIT 500

-- name: end_bulk_item
SELECT perdure.end_bulk_item($1, $2, $3, $4, $5::text::jsonb, $6)

-- name: release_bulk
UPDATE perdure.bulk_actions SET token = NULL, due_at = now() + make_interval(secs => $3), waiting = $4
WHERE id = $1 AND token = $2 AND finished_at IS NULL

-- name: still_matches
-- Of a chain's live run, so not by when it was made or by its input. One that has ended is left for the action to judge.
SELECT r.finished_at IS NOT NULL
    OR perdure.keep_matching($1, $3::text::jsonb - '{since,until,input}'::text[], ARRAY[r.id]) <> '{}'
FROM perdure.runs r WHERE r.id = (SELECT perdure.newest($1, $2))

-- name: replay_made
-- Whether the replay $2 exists, and another replay of the run $1, if it has one that was made since $3.
SELECT EXISTS (SELECT FROM perdure.runs WHERE id = $2),
    (SELECT id::text FROM perdure.runs WHERE replay_of = $1 AND ($3::timestamptz IS NULL OR created_at > $3) LIMIT 1)

-- name: replay_pace
-- The seconds until perdure.check_replay has room again, but only a few, since somebody may raise the limit.
SELECT s.replays_per_minute AS per_minute, (
    SELECT least(2, greatest(0.05, extract(epoch FROM min(created_at) + interval '1 minute' - clock_timestamp())))::float8
    FROM perdure.runs
    WHERE workspace = $1 AND replay_of IS NOT NULL AND created_at > now() - interval '1 minute' AND started_by IS NULL
) AS wait
FROM perdure.workspace_settings($1) s

-- name: sidecar_wanted
SELECT perdure.sync_triggers() OR EXISTS (SELECT FROM perdure.bulk_actions WHERE due_at <= now())
