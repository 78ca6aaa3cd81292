-- Compatible with: 15

-- Clients of 0.1.0 go on working. Its workers do not: see perdure.refuse_old_worker.
DELETE FROM perdure.workers;
DELETE FROM perdure.declarations WHERE build = '';
ALTER TABLE perdure.workers ADD COLUMN shared_flows bigint[];  -- those of `flows` whose runs share processes
ALTER TABLE perdure.workers ADD COLUMN shared_slots int NOT NULL DEFAULT 0;
ALTER TABLE perdure.flows ADD COLUMN isolation text;           -- a graph flow's; each build has its own for a code flow

-- How far the log of each held run has got. A commit updates this narrow row in place of the run's wide one, and the
-- end of the claim copies it back. See perdure.exchange.
CREATE TABLE perdure.heads (
    run_id     uuid PRIMARY KEY,
    commits    int NOT NULL,          -- tells a repeated write from a new one
    entries    int NOT NULL,          -- the log's length, so that a missing piece is noticed, even the last
    elapsed    float8 NOT NULL,
    held_until timestamptz NOT NULL   -- the worker may start steps until then, so nobody takes the run sooner
) WITH (fillfactor = 30, autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 20000, vacuum_truncate = false);

-- Workers that hold a session lock. The table is empty after a crash of Postgres and on a promoted standby, as the
-- locks are. See perdure.missing_workers.
CREATE UNLOGGED TABLE perdure.sessions (
    worker         text PRIMARY KEY,
    server_started timestamptz NOT NULL,
    missed_at      timestamptz  -- when its lock was found to be gone
);

CREATE TYPE perdure.run_end AS (
    id           uuid,
    status       perdure.status,
    output       bytea,
    error        bytea,
    reason       text,
    log          bytea,  -- the whole log as one file; without it, a daemon compacts the log later
    continued_as uuid
);
ALTER TYPE perdure.write ADD ATTRIBUTE hold float8;  -- seconds, for `held_until`
ALTER TYPE perdure.extra ADD ATTRIBUTE run_id uuid;
ALTER TYPE perdure.lane ADD ATTRIBUTE shared bool;
ALTER TYPE perdure.assignment ADD ATTRIBUTE shared bool, ADD ATTRIBUTE trace text, ADD ATTRIBUTE started_by text;

DROP FUNCTION IF EXISTS perdure.exchange(float8, smallint, perdure.write[], perdure.extra[], text, text, uuid, int) CASCADE;
DROP FUNCTION IF EXISTS perdure.claim(text, text, float8, int, uuid) CASCADE;
DROP FUNCTION IF EXISTS perdure.create_relative(perdure.runs, jsonb, bool, bool) CASCADE;
DROP FUNCTION IF EXISTS perdure.lanes(text, int) CASCADE;
