-- name: send
SELECT perdure.send($1, $2::text::jsonb, $3, $4, $5, $6)::text
