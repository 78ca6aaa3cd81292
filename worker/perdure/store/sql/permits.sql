-- name: take_permit
SELECT * FROM perdure.take_permit($1, $2, $3, $4, $5, $6, $7, $8)

-- name: give_back_permit
SELECT perdure.give_back_permit($1, $2, $3, $4, $5)

-- name: held_back
SELECT l.name AS "limit", w.step, w.since, l.rate_count, l.rate_period, l.concurrency,
    CASE WHEN l.paused_until > now() THEN l.paused_until END AS paused_until,
    (SELECT count(*) FROM perdure.limit_waiters WHERE limit_id = l.id AND turn_until IS NULL AND id < w.id) AS ahead
FROM perdure.limit_waiters w JOIN perdure.limits l ON l.id = w.limit_id
WHERE w.run_id = (SELECT id FROM perdure.runs WHERE id = $2 AND workspace = $1 AND finished_at IS NULL)
ORDER BY w.since LIMIT 100

-- name: list_limits
SELECT name, rate_count, rate_period, concurrency, CASE WHEN paused_until > now() THEN paused_until END AS paused_until,
    (SELECT count(*) FROM perdure.permits p WHERE limit_id = l.id AND perdure.permit_counts(p)) AS executing, queue.*
FROM perdure.limits l, LATERAL (
    SELECT count(*) AS waiting, min(since) AS waiting_since FROM perdure.limit_waiters w
    WHERE limit_id = l.id AND (turn_until IS NULL OR turn_until IS NOT NULL)  -- an index for each
      AND (SELECT finished_at IS NULL FROM perdure.runs WHERE id = w.run_id)
) queue
WHERE workspace = $1 ORDER BY waiting DESC, name LIMIT 1000
