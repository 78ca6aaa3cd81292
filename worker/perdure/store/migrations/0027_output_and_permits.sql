-- Compatible with: 15

-- What runs stream. Only a run's owner adds to it, in commits that follow one another, so a reader that has seen an id
-- has seen all lower ones of that stream.
CREATE TABLE perdure.stream_items (
    id      bigint GENERATED ALWAYS AS IDENTITY,
    address uuid NOT NULL,  -- the run, or the first of its continue_as chain
    run_id  uuid NOT NULL,
    name    text NOT NULL,
    step    text NOT NULL,  -- empty for flow code
    place   text,           -- where flow code made it
    value   bytea,          -- NULL for a reset
    PRIMARY KEY (address, name, id)
);
CREATE UNIQUE INDEX stream_items_by_source ON perdure.stream_items (run_id, md5(step), place);

-- The last progress of each step that has not completed. A step's key may be too long for an index, hence the hash.
CREATE TABLE perdure.progress (
    run_id   uuid NOT NULL,
    step     text NOT NULL,
    value    bytea NOT NULL,
    saved_at timestamptz NOT NULL
) WITH (fillfactor = 50);
CREATE UNIQUE INDEX progress_by_step ON perdure.progress (run_id, md5(step));

-- A limit that steps share, on the terms of the step that last asked. Its row is the lock for all that concerns it, and
-- is deleted once the limit is idle.
CREATE TABLE perdure.limits (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    workspace    text NOT NULL,
    name         text NOT NULL,
    rate_count   int,
    rate_period  float8,
    concurrency  int,
    paused_until timestamptz,
    due_at       timestamptz NOT NULL,  -- when the sweep next looks at it
    UNIQUE (workspace, name)
);
CREATE INDEX limits_due ON perdure.limits (due_at);

-- Attempts that count toward a limit's concurrency. A row counts only while its token holds its run.
CREATE TABLE perdure.permits (
    limit_id bigint NOT NULL,
    run_id   uuid NOT NULL,
    token    bigint NOT NULL,
    number   int NOT NULL,
    PRIMARY KEY (limit_id, run_id, token, number)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000, vacuum_truncate = false);

-- Attempts that count toward a limit's rate. They are numbered, so that the first and the last give their count.
CREATE TABLE perdure.limit_uses (
    limit_id bigint NOT NULL,
    number   bigint NOT NULL,
    at       timestamptz NOT NULL,
    PRIMARY KEY (limit_id, number)
);
CREATE INDEX limit_uses_by_time ON perdure.limit_uses (limit_id, at, number);

-- A limit's queue, in which a run has one place however many of its steps wait.
CREATE TABLE perdure.limit_waiters (
    id         bigint GENERATED ALWAYS AS IDENTITY,
    limit_id   bigint NOT NULL,
    run_id     uuid NOT NULL,
    step       text NOT NULL,
    since      timestamptz NOT NULL,
    turn_until timestamptz,  -- set when it is called. Until then a permit is kept for it
    PRIMARY KEY (run_id, limit_id)
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000, vacuum_truncate = false);
CREATE INDEX limit_waiters_uncalled ON perdure.limit_waiters (limit_id, id) WHERE turn_until IS NULL;
CREATE INDEX limit_waiters_called ON perdure.limit_waiters (limit_id, turn_until) WHERE turn_until IS NOT NULL;
