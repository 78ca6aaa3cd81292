-- name: sealed_secrets
SELECT name, sealed, stamp FROM perdure.secrets WHERE workspace = $1

-- name: list_secrets
SELECT name, updated_by, updated_at FROM perdure.secrets WHERE workspace = $1 ORDER BY name

-- name: set_secret
INSERT INTO perdure.secrets (workspace, name, sealed, updated_by) VALUES ($1, $2, $3, $4)
ON CONFLICT (workspace, name) DO UPDATE SET sealed = $3, stamp = excluded.stamp, updated_by = $4, updated_at = now()
RETURNING perdure.record($1, NULL, $4, 'set secret', name)

-- name: delete_secret
DELETE FROM perdure.secrets WHERE workspace = $1 AND name = $2
RETURNING perdure.record($1, NULL, $3, 'delete secret', name)

-- name: vault_contents
-- What each value of a workspace begins with, which tells its key. Client credentials are empty until first used.
SELECT 'secret' AS kind, name, substring(sealed FOR $2) AS header, length(sealed) AS size
FROM perdure.secrets WHERE workspace = $1
UNION ALL
SELECT 'connection', name, substring(sealed FOR $2), 0 FROM perdure.connections WHERE workspace = $1 AND sealed <> ''

-- name: sealed_otherwise
-- In every workspace, what does not begin with the header $1.
SELECT 'secret' AS kind, workspace, name, sealed FROM perdure.secrets WHERE substring(sealed FOR length($1::bytea)) <> $1
UNION ALL
SELECT 'connection', workspace, name, sealed FROM perdure.connections
WHERE substring(sealed FOR length($1::bytea)) NOT IN ($1, '')

-- name: reseal_secret
-- Not if it was set again since it was read.
UPDATE perdure.secrets SET sealed = $4, stamp = DEFAULT WHERE workspace = $1 AND name = $2 AND sealed = $3 RETURNING 1

-- name: reseal_connection
UPDATE perdure.connections SET sealed = $4 WHERE workspace = $1 AND name = $2 AND sealed = $3 RETURNING 1

-- name: connect
SELECT perdure.connect($1, $2, $3, $4, $5, $6, $7)

-- name: disconnect
DELETE FROM perdure.connections WHERE workspace = $1 AND name = $2
RETURNING perdure.record($1, NULL, $3, 'disconnect', name)

-- name: list_connections
-- Those that were provided, and those that runs only ask for so far.
WITH requests AS (
    SELECT schema ->> 'connection' AS name, count(DISTINCT run_id) AS waiting,
        (array_agg(link ORDER BY opened_at DESC))[1] AS link,
        (array_agg(schema -> 'oauth' <> 'null' ORDER BY opened_at DESC))[1] AS is_oauth
    FROM perdure.waits WHERE workspace = $1 AND kind = 'connection' AND (until IS NULL OR until > now())
    GROUP BY 1
)
SELECT name, CASE WHEN coalesce(is_oauth, oauth IS NOT NULL) THEN 'oauth' ELSE 'api_key' END AS kind,
    sealed IS NOT NULL AND problem IS NULL AS connected, problem, coalesce(waiting, 0) AS waiting, link,
    updated_by, updated_at
FROM (SELECT * FROM perdure.connections WHERE workspace = $1) provided FULL JOIN requests USING (name)
ORDER BY name

-- name: read_connection
SELECT sealed, oauth, problem, rotates, refresh_id, coalesce(stale_at <= now(), false) AS stale,
    coalesce(refresh_until > now(), false) AS refreshing
FROM perdure.connections WHERE workspace = $1 AND name = $2

-- name: begin_refresh
-- Only if nothing has changed since the caller read the refresh token that it is about to use.
UPDATE perdure.connections SET refresh_id = $6, refresh_until = now() + make_interval(secs => $7)
WHERE workspace = $1 AND name = $2 AND problem IS NULL
  AND (refresh_id = $6 OR (sealed = $3 AND refresh_id IS NOT DISTINCT FROM $4 AND oauth = $5))
RETURNING 1

-- name: finish_refresh
SELECT perdure.finish_refresh($1, $2, $3, $4, $5, $6)

-- name: end_refresh
-- Ends a refresh that got no token. The refresh token is still unspent, unless there is a problem ($4).
UPDATE perdure.connections SET refresh_id = NULL, refresh_until = NULL, problem = coalesce($4, problem)
WHERE workspace = $1 AND name = $2 AND refresh_id = $3

-- name: give_up_connection
-- refresh_id stays, so that a refresh that was only slow can still bring the connection back.
UPDATE perdure.connections SET problem = $5
WHERE workspace = $1 AND name = $2 AND sealed = $3 AND refresh_id IS NOT DISTINCT FROM $4
