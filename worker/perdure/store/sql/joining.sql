-- These run on an application's connection, through its driver. So each gives one value, and uses each parameter
-- once and in order.

-- name: which_database
-- A standby and a restored copy share all else with the original, and this needs no privilege.
SELECT current_database() || ' ' || extract(epoch FROM pg_postmaster_start_time())::text

-- name: create_batches
-- One statement, so that it is all or none with no transaction too.
SELECT ARRAY(
    SELECT made.id::text
    FROM (SELECT $1::text AS workspace) given,
        unnest($2::text[]) WITH ORDINALITY batch (runs, place),
        unnest(perdure.create_runs(given.workspace, batch.runs::jsonb)) WITH ORDINALITY made (id, place)
    ORDER BY batch.place, made.place
)
