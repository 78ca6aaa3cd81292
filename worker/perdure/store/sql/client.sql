-- name: find_flow
SELECT f.*, to_jsonb(perdure.older_inputs(f)) AS older_inputs FROM perdure.find_flow($1, $2, $3) f WHERE id IS NOT NULL

-- name: add_flows
SELECT perdure.add_flows($1)

-- name: flow_versions
SELECT name, array_agg(DISTINCT version ORDER BY version) FROM perdure.flows WHERE workspace IN ('', $1) GROUP BY name

-- name: create_runs
SELECT perdure.create_runs($1, $2::text::jsonb)::text[]

-- name: meter_runs
SELECT perdure.meter($1, (perdure.find_flow($1, $2, $3)).id, $4, 0)

-- name: finished_runs
SELECT * FROM perdure.finished_runs($1, $2)

-- name: runs_by_prefix
SELECT id::text FROM perdure.runs WHERE id BETWEEN $2 AND $3 AND workspace = $1 ORDER BY id LIMIT 5

-- name: run_by_key
SELECT id::text FROM perdure.runs WHERE workspace = $1 AND key = $2

-- name: newest_run
SELECT id::text FROM perdure.newest($1, $2) id WHERE id IS NOT NULL

-- name: run_link
-- How long a run's log is, and where its chain goes on.
SELECT perdure.log_length(id, entries) AS entries, finished_at IS NOT NULL AS finished, perdure.next_in_chain(r)::text AS next
FROM perdure.runs r WHERE id = $2 AND workspace = $1

-- name: list_runs
-- Children have the first run of their parent's chain as their parent.
SELECT * FROM perdure.list_runs(
    $1, $2, $3, $4, coalesce((SELECT origin_id FROM perdure.runs WHERE id = $5), $5), $6, $7, $8, $9
)

-- name: outcomes
SELECT * FROM perdure.outcomes($1, $2, $3, $4, $5)

-- name: tally
SELECT perdure.tally()

-- name: run_detail
SELECT s.*, r.input, r.output, r.paused_by, r.pause_requested,
    ARRAY(
        SELECT substr(topic, 8) FROM unnest((SELECT topics FROM perdure.runs WHERE id = (SELECT perdure.newest($1, $2)))) topic
        WHERE topic LIKE 'signal:%' ORDER BY 1
    ) AS signals,
    ARRAY(SELECT ROW(u.*) FROM perdure.unread_signals(coalesce(r.origin_id, r.id)) u) AS unread,
    ARRAY(
        SELECT ROW(at, actor, action, flow, detail)
        FROM (SELECT * FROM perdure.audit WHERE run_id = r.id ORDER BY id DESC LIMIT 100) newest ORDER BY id
    ) AS audit,
    ARRAY(SELECT ROW(c.*) FROM perdure.claims_of(r.id) c) AS claims
FROM perdure.runs r JOIN perdure.run_summaries s ON s.id = r.id WHERE r.id = $2 AND r.workspace = $1

-- name: run_standing
-- What gives a run's log its meaning, without the run's payloads.
SELECT status::text, perdure.log_length(id, entries) AS entries, error,
       ARRAY(SELECT ROW(c.*) FROM perdure.claims_of(r.id) c) AS claims
FROM perdure.runs r WHERE id = $2 AND workspace = $1

-- name: run_state
SELECT flow, state FROM perdure.runs WHERE id = (SELECT perdure.newest($1, $2))

-- name: run_source
-- What `Run.replay` needs of the run that it starts from.
SELECT id::text, flow_id, flow, version, epoch, status::text, uuid_send(seed) AS seed, input, state, error, tags, step_budgets
FROM perdure.runs WHERE id = $2 AND workspace = $1

-- name: open_waits
-- Oldest first, after the wait that ended the page before.
SELECT run_id::text, key, kind, title, link, schema, opened_at, until FROM perdure.waits w
WHERE workspace = $1 AND kind <> 'event' AND (until IS NULL OR until > now())
  AND opened_at >= $2 AND (opened_at, run_id, key) > ($2, $3, $4)
ORDER BY opened_at, w.run_id, key LIMIT $5

-- name: waits_of_run
SELECT run_id::text, key, kind, title, link, schema, opened_at, until FROM perdure.waits
WHERE run_id = (SELECT perdure.newest($1, $2)) AND workspace = $1 COLLATE "C" AND kind <> 'event'
  AND (until IS NULL OR until > now())
ORDER BY opened_at, key LIMIT 1000

-- name: wait_by_topic
SELECT run_id::text, key, kind, title, link, schema, opened_at, until FROM perdure.waits
WHERE topic = $2 AND workspace = $1 COLLATE "C" AND (until IS NULL OR until > now())

-- name: workspace_of_wait
SELECT workspace FROM perdure.waits WHERE topic = $1

-- name: list_flows
SELECT f.name, f.version, f.queue, f.concurrency, f.concurrency_key, f.rate_count, f.rate_period, f.spend_cap,
    f.input_schema, f.seen_at, b.reason AS safety_pause, f.document IS NOT NULL AS graph,
    CASE WHEN f.document IS NULL THEN (perdure.find_flow($1, f.name, NULL)).id = f.id
         ELSE f.version IS NOT DISTINCT FROM g.active END AS active,
    coalesce(g.enabled, true) AS enabled,
    CASE WHEN b.spent_since > now() - make_interval(secs => f.spend_period) THEN b.spent::float8 ELSE 0 END AS spent,
    (SELECT count(*) FROM perdure.workers w WHERE perdure.serves(w, f)) AS workers
FROM perdure.flows f LEFT JOIN perdure.breakers b ON b.flow = f.name AND b.workspace = $1
LEFT JOIN perdure.graphs g ON g.name = f.name AND g.workspace = f.workspace
WHERE f.workspace IN ('', $1)
ORDER BY f.name, f.version

-- name: list_workers
SELECT id, build, live_until > now() AS live, slots, started_at, seen_at,
    ARRAY(SELECT name || '@' || version FROM perdure.flows WHERE id = ANY (w.flows) ORDER BY name, version) AS flows,
    (SELECT count(*) FROM perdure.runs WHERE token IS NOT NULL AND worker = w.id) AS leases
FROM perdure.workers w ORDER BY started_at

-- name: list_leases
SELECT id::text AS run_id, flow, version, worker, epoch, claimed_at, lease_until AS until FROM perdure.runs
WHERE token IS NOT NULL AND workspace = $1 COLLATE "POSIX"  -- so that only the index of held runs fits
ORDER BY claimed_at

-- name: list_audit
SELECT at, actor AS by, action, flow, detail FROM perdure.audit
WHERE workspace = $1 AND run_id IS NULL AND ($2::text IS NULL OR flow = $2) ORDER BY id DESC LIMIT $3

-- name: record
SELECT perdure.record($1, $2, $3, $4, $5, $6)

-- name: answer
SELECT perdure.answer($1, $2, $3, $4, $5)

-- name: deliver_to
SELECT perdure.deliver_to($1, true)

-- name: emit
INSERT INTO perdure.events (workspace, name, payload, fields) VALUES ($1, $2, $3, $4)

-- name: pause
SELECT perdure.pause($1, $2), perdure.record_control($1, $2, $3, 'pause')

-- name: resume
SELECT perdure.resume($1, $2), perdure.record_control($1, $2, $3, 'resume')

-- name: cancel
SELECT perdure.cancel($1, $2, $3, $5), perdure.record_control($1, $2, $4, 'cancel', $3)

-- name: clear
SELECT perdure.clear($1, $2), perdure.record($1, NULL, $3, 'clear', p_flow => $2)

-- name: check_replay
SELECT perdure.check_replay($1, $2)

-- name: create_replay
SELECT perdure.create_replay($1, $2, $3, $4, $5, $6, $7, $8),
    CASE WHEN $6 IS NOT NULL THEN perdure.pass_signals($2, $3, $9) END

-- name: being_cancelled
SELECT DISTINCT address::text FROM perdure.inbox WHERE address = ANY ($1) AND topic = 'cancel'

-- name: chain_ends
SELECT given::text, last.id::text, last.status::text FROM unnest($1::uuid[]) given, LATERAL (
    SELECT id, status FROM perdure.runs WHERE id = perdure.latest(given) LIMIT 1
) last

-- name: save_child_plan
INSERT INTO perdure.child_plans VALUES ($1, $2, $3, $4, $5, $6, $7)
ON CONFLICT (run_id) DO UPDATE SET entries = $2, log = $3, loose_entries = $4, loose_log = $5, children = $6, signals = $7

-- name: drop_child_plan
DELETE FROM perdure.child_plans WHERE run_id = $1

-- name: lacking_receipts
-- Those of the runs that may have been executed by release 0.1, whose receipts were dropped or name no input.
SELECT r.id::text, uuid_send(r.seed) AS seed,
    array_remove(ARRAY[r.continued_as, r.replay_of] || ARRAY(SELECT id FROM perdure.runs WHERE replay_of = r.id), NULL)::text[] AS relatives
FROM unnest($1::uuid[]) given, LATERAL (
    SELECT id, seed, continued_as, replay_of, created_at FROM perdure.runs WHERE id = given LIMIT 1
) r
WHERE r.created_at < (SELECT applied_at FROM perdure.migrations WHERE version = 20)
   OR EXISTS (SELECT FROM perdure.receipts WHERE run_id = r.id AND fingerprint IS NULL AND output IS NOT NULL)

-- name: restore_receipts
INSERT INTO perdure.receipts AS kept (key, run_id, fingerprint, secrets, output)
SELECT key, run_id, decode(fingerprint, 'base64'), secrets, decode(output, 'base64')
FROM jsonb_to_recordset($1) given (key uuid, run_id uuid, fingerprint text, secrets text[], output text) ORDER BY key
ON CONFLICT (key) DO UPDATE SET fingerprint = excluded.fingerprint, secrets = excluded.secrets
WHERE kept.fingerprint IS NULL

-- name: configure_workspace
INSERT INTO perdure.workspaces AS w (name, replays_per_minute, max_replay_depth)
VALUES ($1, $2, $3)
ON CONFLICT (name) DO UPDATE SET
    replays_per_minute = coalesce($2, w.replays_per_minute), max_replay_depth = coalesce($3, w.max_replay_depth)

-- name: workspace_settings
SELECT * FROM perdure.workspace_settings($1)
