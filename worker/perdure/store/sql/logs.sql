-- name: log_pieces
-- One snapshot of the log's length and all its pieces. `format` is NULL for a checkpoint, whose header has it.
SELECT r.entries AS length, piece.* FROM perdure.runs r LEFT JOIN LATERAL (
    SELECT start, entries, NULL::smallint AS format, data FROM perdure.checkpoints WHERE run_id = r.id
    UNION ALL
    SELECT start, entries, format, data FROM perdure.journal WHERE run_id = r.id
) piece ON true
WHERE r.id = $1 ORDER BY piece.start

-- name: log_pieces_after
-- The pieces that hold the entries from position $2 on.
SELECT start, entries, NULL::smallint AS format, data FROM perdure.checkpoints WHERE run_id = $1 AND start + entries > $2
UNION ALL
SELECT start, entries, format, data FROM perdure.journal WHERE run_id = $1 AND start >= $2
ORDER BY start

-- name: journal_rows
SELECT start, entries, data FROM perdure.journal WHERE run_id = $1 ORDER BY start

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
