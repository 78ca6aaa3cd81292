-- name: exchange
SELECT * FROM perdure.exchange($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)

-- name: run_payloads
-- The input and the state come only if they fit in $2 bytes together.
SELECT CASE WHEN size <= $2 THEN input END AS input, CASE WHEN size <= $2 THEN state END AS state, tags, size
FROM perdure.runs, LATERAL (SELECT length(input) + coalesce(length(state), 0) AS size) payloads WHERE id = $1

-- name: heartbeat
-- Renews the worker's row and its leases. The answer has a row even when it holds none, for the clock.
WITH seen AS (
    INSERT INTO perdure.workers (id, build, slots, flows, offers, queues, shared_flows, shared_slots, live_until)
    VALUES ($5, $6, $7, $8, $9, $10, $11, $12, now() + make_interval(secs => $4))
    ON CONFLICT (id) DO UPDATE SET
        seen_at = now(), live_until = excluded.live_until, build = $6, flows = $8, offers = $9, shared_flows = $11
)
SELECT perdure.micros(clock_timestamp()) AS now,
       ARRAY(SELECT ROW(held, status::text, mail, pause_requested) FROM perdure.heartbeat($1, $2, $3, $4)) AS leases

-- name: look_at_leases
SELECT held, status::text, mail, pause_requested FROM perdure.heartbeat($1, $2, NULL, NULL)

-- name: attend
SELECT perdure.attend($1)

-- name: resign
DELETE FROM perdure.sessions WHERE worker = $1

-- name: remove_worker
WITH removed AS (DELETE FROM perdure.workers WHERE id = $1 RETURNING build)
SELECT perdure.follow_builds(ARRAY(SELECT flow_id FROM perdure.declarations d WHERE d.build = removed.build)) FROM removed

-- name: register_build
SELECT name, version, id FROM perdure.register_build($1, $2, $3)

-- name: announce_build
SELECT perdure.announce_build($1, $2)

-- name: flow_by_id
SELECT * FROM perdure.flows WHERE id = $1

-- name: sweep
SELECT * FROM perdure.sweep($1, $2)

-- name: tidy
SELECT perdure.tidy()

-- name: deliver
SELECT perdure.deliver()

-- name: read_mail
-- The oldest messages, up to the one that passes $4 bytes. `found` counts those that were left out too. A message that
-- was sent never goes before one with a lower id, even if the clock stepped back between them.
SELECT * FROM (
    SELECT *, count(*) OVER () AS found,
           sum(size) OVER (ORDER BY place, id ROWS UNBOUNDED PRECEDING) - size AS before
    FROM (
        SELECT *, coalesce(length(value), 0) AS size, CASE
            WHEN id > 0 AND key = '' THEN max(at) OVER (PARTITION BY id > 0 AND key = '' ORDER BY id) ELSE at
        END AS place
        FROM perdure.wanted_by_builds($1, $2) asked, perdure.read_mail($1, asked.wanted, $3)
    ) placed
) summed WHERE before < $4

-- name: explain
UPDATE perdure.runs SET reason = $4 WHERE id = (
    SELECT id FROM perdure.runs WHERE id = $1 AND epoch = $2 AND token IS NOT DISTINCT FROM $3
    FOR NO KEY UPDATE SKIP LOCKED
)
