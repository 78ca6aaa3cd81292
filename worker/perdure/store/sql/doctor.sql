-- name: examine_server
SELECT current_setting('server_version_num')::int / 10000 AS version,
       current_setting('transaction_read_only')::bool AS read_only,
       ARRAY(SELECT name FROM unnest('{fsync,full_page_writes,synchronous_commit,autovacuum}'::text[]) name
             WHERE current_setting(name) = 'off') AS off,
       current_setting('synchronous_standby_names') = '' AND EXISTS (SELECT FROM pg_stat_replication) AS asynchronous

-- name: connection_limits
-- Each limit on this role's connections, and how many count against it. Some of the server's are kept for superusers.
SELECT 'server', (SELECT sum(numbackends) FROM pg_stat_database),
       current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int
           - coalesce(current_setting('reserved_connections', true)::int, 0), ''
UNION ALL
SELECT 'database', (SELECT count(*) FROM pg_stat_activity WHERE datid = d.oid AND usesysid IS NOT NULL), datconnlimit,
       quote_ident(datname)
FROM pg_database d WHERE datname = current_database() AND datconnlimit >= 0
UNION ALL
SELECT 'role', (SELECT count(*) FROM pg_stat_activity WHERE usesysid = r.oid), rolconnlimit, quote_ident(rolname)
FROM pg_roles r WHERE rolname = session_user AND rolconnlimit >= 0

-- name: tables_out_of_reach
SELECT ARRAY(
    SELECT DISTINCT relname::text FROM pg_class, unnest('{SELECT,INSERT,UPDATE,DELETE}'::text[]) privilege
    WHERE relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = 'perdure') AND relkind = 'r'
      AND NOT (has_schema_privilege(relnamespace, 'USAGE') AND has_table_privilege(oid, privilege))
      AND (relname <> 'migrations' OR privilege = 'SELECT')
) AS tables, quote_ident(current_user) AS role

-- name: stores_in_use
SELECT store, min(run_id::text) AS example FROM (
    SELECT store, run_id FROM perdure.uploads UNION ALL SELECT store, run_id FROM perdure.tables
) used GROUP BY store ORDER BY store

-- name: examine_work
-- Any worker sees to an expired lease, a due timer or an uncompacted log within a second, so $1 seconds mean trouble.
SELECT (SELECT count(*) FROM perdure.workers WHERE live_until > now()) AS workers,
       (SELECT coalesce(sum(slots), 0) FROM perdure.workers WHERE live_until > now()) AS slots,
       (SELECT count(*) FROM perdure.runs WHERE token IS NOT NULL AND lease_until < late)
           + (SELECT count(*) FROM perdure.runs WHERE wake_at < late) AS overdue,
       (SELECT age FROM perdure.backlog()) AS backlog_age,
       (SELECT count(*) FROM perdure.unsealed u
        WHERE (SELECT finished_at FROM perdure.runs WHERE id = u.run_id) < late) AS unsealed,
       (SELECT extract(epoch FROM now() - min(finished_at))::float8 FROM perdure.runs) AS history,
       (SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class
        WHERE relnamespace = 'perdure'::regnamespace AND relkind = 'r') AS size
FROM (SELECT now() - make_interval(secs => $1) AS late) given

-- name: troubled_workers
SELECT id, problem, scarce FROM perdure.workers WHERE live_until > now() AND (problem IS NOT NULL OR scarce <> '[]') ORDER BY id

-- name: runs_short_of
-- Running runs whose reason matches one of the patterns $1, by the pattern's place. A run that is put off is claimed
-- again every few seconds, and has no reason while it tries. So a new claim stands for the one before it.
SELECT wanted.place, f.workspace, count(*), (array_agg(r.id::text ORDER BY r.id))[1], (array_agg(r.why ORDER BY r.id))[1]
FROM perdure.flows_with_runs() f, LATERAL (
    SELECT id, coalesce(reason, CASE WHEN claimed_at > now() - interval '4 seconds' THEN (
        SELECT detail FROM perdure.claims WHERE run_id = runs.id AND epoch = runs.epoch - 1
    ) END) AS why
    FROM perdure.runs WHERE workspace = f.workspace COLLATE "C" AND flow = f.flow COLLATE "C" AND status = 'running'
    OFFSET 0
) r, LATERAL (
    SELECT place FROM unnest($1::text[]) WITH ORDINALITY given (pattern, place) WHERE r.why ~ pattern ORDER BY place LIMIT 1
) wanted
WHERE r.why IS NOT NULL GROUP BY 1, 2 ORDER BY 1, 2

-- name: stranded_runs
-- Waiting and paused ones too: they will need their version when they go on.
WITH unserved AS MATERIALIZED (SELECT id, name FROM perdure.flows WHERE NOT perdure.is_served(id))
SELECT f.workspace, f.flow, stranded.* FROM perdure.flows_with_runs() f, LATERAL (
    SELECT version, count(*) AS runs, min(id::text) AS example FROM perdure.runs
    WHERE workspace = f.workspace COLLATE "C" AND flow = f.flow COLLATE "C" AND status < 'completed'
      AND flow_id IN (SELECT id FROM unserved)
    GROUP BY version
) stranded
WHERE f.flow COLLATE "default" IN (SELECT name FROM unserved) ORDER BY 1, 2, 3

-- name: paused_by_trouble
SELECT p.workspace, p.runs, p.example::text, (SELECT reason FROM perdure.runs WHERE id = p.example)
FROM perdure.paused_runs() p WHERE cause NOT IN ('operator', 'safety') ORDER BY p.workspace, cause

-- name: safety_pauses
SELECT workspace, flow, reason FROM perdure.breakers WHERE reason IS NOT NULL ORDER BY 1, 2
