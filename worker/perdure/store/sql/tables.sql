-- name: list_objects
SELECT name, created_at FROM perdure.objects WHERE name > $1 AND name < $2 ORDER BY name LIMIT $3

-- name: add_table
SELECT perdure.add_table($1, $2, $3)

-- name: hold_tables
SELECT perdure.hold_tables($1, $2)

-- name: hold_tables_like
SELECT perdure.hold_tables($1, ARRAY(
    SELECT table_id FROM unnest($2::uuid[]) other JOIN perdure.table_holds ON run_id = perdure.latest(other)
))

-- name: find_table
-- A replay's run exists only once its copies are complete. The newest copy is the last that will be deleted.
SELECT t.run_id::text, t.store FROM perdure.tables t JOIN perdure.runs r ON r.id = t.run_id
WHERE r.workspace = $1 AND t.id = $3 AND NOT t.expired
ORDER BY t.run_id = $2 DESC, t.created_at DESC LIMIT 1

-- name: expire_tables
SELECT id, run_id::text, store, expired FROM perdure.expire_tables(make_interval(secs => $1), $2)

-- name: forget_table
WITH gone AS (DELETE FROM perdure.tables WHERE id = $1 AND run_id = $2)
DELETE FROM perdure.table_holds
WHERE table_id = $1 AND NOT EXISTS (SELECT FROM perdure.tables WHERE id = $1 AND run_id <> $2 AND NOT expired)

-- name: prepare_transfer
-- This and the rest run in the application's database, and what stands in braces is filled in with quoted names.
-- Values cross as text, so its form must not depend on the server's or the role's settings.
SET LOCAL TimeZone = 'UTC';
SET LOCAL DateStyle = 'ISO';
SET LOCAL IntervalStyle = 'postgres';
SET LOCAL bytea_output = 'hex';
SET LOCAL extra_float_digits = 3;
SET LOCAL idle_in_transaction_session_timeout = '30s'

-- name: type_names
SELECT format_type(type, -1) FROM unnest($1::oid[]) WITH ORDINALITY t (type, place) ORDER BY place

-- name: set_parameter
-- COPY takes no parameters, but its query can read settings, and those can be given as parameters.
SELECT set_config($1, coalesce($2, $3::text[]::text), true)

-- name: page_end
SELECT {key}::text FROM (SELECT {key} FROM ({query}) q WHERE {after} ORDER BY {key} OFFSET {rows} - 1 LIMIT 1) last

-- name: target_columns
SELECT attrelid::regclass::text AS target, attname AS name, atttypid IN ('json'::regtype, 'jsonb'::regtype) AS is_json
FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum

-- name: create_staging
CREATE TEMPORARY TABLE perdure_staging ON COMMIT DROP AS SELECT {columns} FROM {target} WITH NO DATA

-- name: has_receipts
SELECT to_regclass('perdure_receipts') IS NOT NULL

-- name: create_receipts
-- IF NOT EXISTS alone fails when two do it at once.
SELECT pg_advisory_xact_lock(hashtextextended('perdure.receipts', 0));
CREATE TABLE IF NOT EXISTS perdure_receipts (
    key        uuid PRIMARY KEY,
    run_id     uuid NOT NULL,
    written_at timestamptz NOT NULL DEFAULT now()
)

-- name: open_write_receipts
-- Returns the keys that are new. It waits for an earlier transaction with one of them whose fate is still open.
INSERT INTO {receipts} (key, run_id) SELECT unnest($1::uuid[]), $2 ON CONFLICT DO NOTHING RETURNING key::text

-- name: write_receipt_owner
SELECT run_id::text FROM {receipts} WHERE key = $1

-- name: empty_target
-- TRUNCATE would block readers, and show an empty table to those with an older snapshot.
-- Without the lock, two replacements at once would leave the rows of both.
LOCK TABLE {target} IN SHARE ROW EXCLUSIVE MODE;
DELETE FROM {target}

-- name: fill_target
INSERT INTO {target} ({columns}) OVERRIDING SYSTEM VALUE SELECT {columns} FROM pg_temp.perdure_staging {on_conflict}
