-- name: retain
SELECT * FROM perdure.retain(make_interval(secs => $1), $2)

-- name: note_upload
-- The day's delay is for `Run.replay`, which makes its copies before the new run exists.
INSERT INTO perdure.uploads (run_id, store, due_at) VALUES ($1, $2, now() + interval '1 day')
ON CONFLICT (run_id, store) DO UPDATE SET noted_at = now(), due_at = excluded.due_at

-- name: take_uploads
SELECT run_id::text, store, due_at, gone, sealed FROM perdure.take_uploads($1)

-- name: pointers_beside_log
SELECT output FROM perdure.runs WHERE id = $1 AND substring(output FOR 1) = '\x03'
UNION ALL
SELECT data FROM perdure.checkpoints WHERE run_id = $1 AND substring(data FOR 1) = '\x03'

-- name: settle_uploads
-- An upload or a deletion since the prefix was taken has moved due_at, and then it stays due.
WITH forgotten AS (DELETE FROM perdure.uploads WHERE (run_id, store, due_at) = ($1, $2, $3) AND $4)
UPDATE perdure.uploads SET due_at = NULL WHERE (run_id, store, due_at) = ($1, $2, $3) AND NOT $4

-- name: paused_runs
SELECT cause, sum(runs)::bigint FROM perdure.paused_runs() GROUP BY cause

-- name: open_breakers
SELECT count(*) FROM perdure.breakers WHERE reason IS NOT NULL

-- name: unsealed_logs
SELECT count(*) FROM perdure.unsealed
