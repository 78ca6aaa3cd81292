-- name: send
SELECT perdure.send($1, $2::text::jsonb, $3, $4, $5, $6)::text

-- name: descendants_with_sagas
-- Of the runs $1 and their descendants, those that ever asked for time to clean up, each with which of $1 it is under.
WITH RECURSIVE family (top, address) AS (
    SELECT given, given FROM unnest($1::uuid[]) given
    UNION ALL
    SELECT top, child.id FROM family, LATERAL (
        SELECT id FROM perdure.runs WHERE parent_id = address AND origin_id IS NULL OFFSET 0
    ) child
)
SELECT top::text, id::text FROM family, LATERAL (
    SELECT id FROM perdure.runs WHERE id IN (address, (SELECT perdure.latest(address))) AND cleanup IS NOT NULL OFFSET 0
) asking
