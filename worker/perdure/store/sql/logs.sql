-- name: log_page
-- One snapshot of the log's length, and of its rows from position $2 on, up to the one that passes $3 bytes. `format`
-- is NULL for a checkpoint, whose header has it. Of a checkpoint only the first $3 bytes come.
SELECT (SELECT perdure.log_length($1, r.entries)) AS length, page.start, page.entries, page.format, page.size,
       CASE WHEN page.format IS NULL THEN substring(page.data FOR $3) ELSE page.data END AS data
FROM perdure.runs r LEFT JOIN LATERAL (
    SELECT *, sum(size) OVER (ORDER BY start ROWS UNBOUNDED PRECEDING) - size AS before FROM (
        (SELECT start, entries, NULL::smallint AS format, length(data) AS size, data FROM perdure.checkpoints
         WHERE run_id = r.id AND start + entries > $2 ORDER BY start LIMIT 2000)
        UNION ALL
        (SELECT start, entries, format, length(data), data FROM perdure.journal
         WHERE run_id = r.id AND start >= $2 ORDER BY start LIMIT 2000)
    ) piece
) page ON page.before < $3::int
WHERE r.id = $1 ORDER BY page.start

-- name: read_checkpoint
SELECT substring(data FROM $4::int + 1 FOR $5) FROM perdure.checkpoints WHERE run_id = $1 AND start = $2 AND entries = $3

-- name: log_pieces_after
-- The pieces that hold the entries from position $2 on.
SELECT start, entries, NULL::smallint AS format, data FROM perdure.checkpoints WHERE run_id = $1 AND start + entries > $2
UNION ALL
SELECT start, entries, format, data FROM perdure.journal WHERE run_id = $1 AND start >= $2
ORDER BY start

-- name: journal_span
SELECT min(start), max(start) FROM perdure.journal WHERE run_id = $1

-- name: checkpoint
SELECT perdure.checkpoint($1, $2, $3, $4, $5, $6)

-- name: take_unsealed
UPDATE perdure.unsealed u SET retry_at = now() + interval '30 seconds'
WHERE run_id = ANY (ARRAY(
    SELECT run_id FROM perdure.unsealed WHERE retry_at <= now() ORDER BY retry_at LIMIT $1 FOR UPDATE SKIP LOCKED
))
RETURNING run_id::text, (SELECT epoch FROM perdure.runs WHERE id = u.run_id)

-- name: seal
SELECT perdure.seal($1, $2, $3)

-- name: seal_as_it_is
DELETE FROM perdure.unsealed WHERE run_id = $1

-- name: put_object
INSERT INTO perdure.objects (name, data) VALUES ($1, $2) ON CONFLICT DO NOTHING

-- name: read_object
SELECT substring(data FROM $2::int + 1 FOR $3) AS data, length(data) AS size FROM perdure.objects WHERE name = $1

-- name: delete_objects
DELETE FROM perdure.objects WHERE name = ANY ($1)

-- name: open_receipt
INSERT INTO perdure.receipts (key, run_id, fingerprint, secrets) VALUES ($1, $2, $3, $4)
ON CONFLICT DO NOTHING RETURNING true

-- name: fill_receipt
UPDATE perdure.receipts SET output = $2 WHERE key = $1 RETURNING true

-- name: read_receipt
SELECT run_id::text, fingerprint, secrets, output FROM perdure.receipts WHERE key = $1
