-- name: prepare_session
-- The functions count on each statement seeing what was committed before it.
SELECT set_config('default_transaction_isolation', 'read committed', false)
WHERE current_setting('default_transaction_isolation') <> 'read committed'

-- name: role_with_other_isolation
SELECT quote_ident(current_user) WHERE current_setting('default_transaction_isolation') <> 'read committed'

-- name: notify
SELECT pg_notify(channel, '') FROM unnest($1::text[]) channel

-- name: open_snapshots
-- Sessions that hold vacuum back here: this database's, and standbys that report theirs. Vacuum itself holds none.
SELECT pid, coalesce(backend_xmin, backend_xid)::text AS horizon, extract(epoch FROM now() - xact_start)::float8 AS age
FROM pg_stat_activity
WHERE coalesce(backend_xmin, backend_xid) IS NOT NULL AND pid <> pg_backend_pid() AND usesysid IS NOT NULL
  AND coalesce(datname, current_database()) = current_database()
