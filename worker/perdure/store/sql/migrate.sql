-- name: has_namespace
SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = 'perdure')

-- name: has_schema
-- Read from the catalog's tables: its cache may be older than the lock that this transaction waited for.
SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'perdure' AND tablename = 'migrations')

-- name: schema_version
-- The row is read as JSON because `functions` is not a column before version 16.
SELECT coalesce(max(version), 0), coalesce(max(coalesce(compatible_with, version)), 0), max(to_jsonb(m) ->> 'functions')
FROM perdure.migrations m

-- name: lock_schema
-- A migrator that freezes must not hold the others for ever.
SET LOCAL idle_in_transaction_session_timeout = '30s';
SELECT pg_advisory_xact_lock(hashtextextended('perdure.migrate', 0))

-- name: yield_to_workers
-- Whoever waits for a table's lock blocks all who come after, heartbeats included. So wait briefly, and try again.
SET LOCAL lock_timeout = '100ms';
SET LOCAL idle_in_transaction_session_timeout = '5s'

-- name: record_migration
INSERT INTO perdure.migrations (version, compatible_with) VALUES ($1, $2)

-- name: record_functions
UPDATE perdure.migrations SET functions = CASE WHEN version = $1 THEN $2::text::jsonb END
WHERE version = $1 OR functions IS NOT NULL

-- name: stage_functions
-- A DO block takes no parameters.
SELECT FROM set_config('perdure.sources', $1, true)

-- name: install_functions
-- Goes through the staged sources in order, in one statement, since the transaction may be holding tables' locks.
-- A source with no text has been removed. Replacing in place keeps an object's grants and its callers. Where that
-- cannot be done (other arguments, another result), the old object is dropped, with whatever of Perdure's depends on
-- it. Those come later in the order, so from there on every source is applied, changed or not.
DO $$
DECLARE
    source record;
    old record;
    replaced bool;
    dropped bool := false;
    versions xid[];
    others oid[];
    labels text[];
    lost text;
BEGIN
    FOR source IN
        SELECT * FROM json_to_recordset(current_setting('perdure.sources')::json) s (name name, text text, changed bool)
    LOOP
        CONTINUE WHEN NOT (source.changed OR dropped);
        versions := ARRAY(SELECT xmin FROM pg_proc WHERE proname = source.name AND pronamespace = 'perdure'::regnamespace);
        replaced := source.text IS NOT NULL;
        BEGIN
            EXECUTE coalesce(source.text, '');
        EXCEPTION WHEN invalid_function_definition OR invalid_table_definition THEN
            replaced := false;
        END;

        -- An overload whose row in the catalog was not written just now is no longer in the source.
        FOR old IN
            SELECT format('FUNCTION IF EXISTS perdure.%I(%s)', proname, pg_get_function_identity_arguments(oid)) AS object
            FROM pg_proc WHERE proname = source.name AND pronamespace = 'perdure'::regnamespace AND xmin = ANY (versions)
            UNION ALL
            SELECT format('VIEW IF EXISTS perdure.%I', relname) FROM pg_class
            WHERE relname = source.name AND relnamespace = 'perdure'::regnamespace AND relkind = 'v' AND NOT replaced
        LOOP
            SELECT array_agg(objid), array_agg(pg_describe_object(classid, objid, objsubid)) INTO others, labels
            FROM pg_depend d WHERE deptype = 'n'
              AND (pg_identify_object(refclassid, refobjid, 0)).schema = 'perdure'
              AND NOT (classid IN ('pg_proc'::regclass, 'pg_rewrite'::regclass, 'pg_trigger'::regclass)
                       AND (pg_identify_object(classid, objid, 0)).identity ~ '(^| on )perdure\.');
            EXECUTE format('DROP %s CASCADE', old.object);
            dropped := true;
            SELECT string_agg(DISTINCT label, ', ') INTO lost FROM unnest(others, labels) was (id, label)
            WHERE (id, label) NOT IN (
                SELECT objid, pg_describe_object(classid, objid, objsubid) FROM pg_depend WHERE objid = ANY (others)
            );
            IF lost IS NOT NULL THEN
                RAISE 'This release changes perdure.%, and these depend on it: %. Drop them, migrate, and create them '
                    'again. Nothing was changed.', source.name, lost USING ERRCODE = 'PD002';
            END IF;
        END LOOP;
        IF NOT replaced THEN
            EXECUTE coalesce(source.text, '');
        END IF;
    END LOOP;
END $$

-- name: find_role
SELECT quote_ident(r.rolname) AS quoted, pg_has_role(t.relowner, 'USAGE') AS may_grant, r.oid = t.relowner AS owns
FROM pg_roles r, pg_class t WHERE r.rolname = $1 AND t.oid = 'perdure.migrations'::regclass

-- name: grant
GRANT USAGE ON SCHEMA perdure TO {role};
GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA perdure TO {role};
GRANT USAGE ON ALL SEQUENCES IN SCHEMA perdure TO {role};
GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA perdure TO {role};
REVOKE INSERT, UPDATE, DELETE ON perdure.migrations FROM {role};
ALTER DEFAULT PRIVILEGES IN SCHEMA perdure GRANT SELECT, INSERT, UPDATE, DELETE ON TABLES TO {role};
ALTER DEFAULT PRIVILEGES IN SCHEMA perdure GRANT USAGE ON SEQUENCES TO {role};
ALTER DEFAULT PRIVILEGES IN SCHEMA perdure GRANT EXECUTE ON FUNCTIONS TO {role}
