-- name: read_stream
SELECT * FROM perdure.read_stream($1, $2, $3, $4, $5, $6)

-- name: stream_news
SELECT perdure.stream_news($1, $2, $3, $4)

-- name: saved_progress
SELECT value FROM perdure.progress WHERE run_id = $1 AND md5(step) = md5($2)

-- name: run_output
-- It steps from one stream's name to the next through the index, since a stream may have many items.
SELECT
    ARRAY(
        WITH RECURSIVE names (name) AS (
            SELECT '' UNION ALL
            SELECT (
                SELECT i.name FROM perdure.stream_items i WHERE address = coalesce(r.origin_id, r.id) AND i.name > names.name
                ORDER BY i.name LIMIT 1
            ) FROM names WHERE name IS NOT NULL
        )
        SELECT name FROM names WHERE name > '' LIMIT 100
    ) AS streams,
    ARRAY(
        SELECT ROW(step, value, saved_at) FROM perdure.progress WHERE run_id = r.id ORDER BY saved_at DESC LIMIT 100
    ) AS progress,
    EXISTS (SELECT FROM perdure.limit_waiters WHERE run_id = r.id) AS is_held_back
FROM perdure.runs r WHERE id = $2 AND workspace = $1
