-- Compatible with: 15

ALTER TABLE perdure.flows
    ADD COLUMN exclusive          text,  -- the path of the argument whose value a run holds; '' for the whole flow
    ADD COLUMN overlap            text,
    ADD COLUMN deadline           float8,
    ADD COLUMN on_failure         text,
    ADD COLUMN on_failure_version int;
CREATE INDEX flows_declaring ON perdure.flows (name COLLATE "C") WHERE exclusive IS NOT NULL OR deadline IS NOT NULL;

ALTER TABLE perdure.runs
    ADD COLUMN deadline      timestamptz,
    ADD COLUMN cleanup       float8,       -- the seconds that it may take to clean up; 0 once it has left its sagas
    ADD COLUMN cleanup_until timestamptz,  -- set once it is cancelling
    ADD COLUMN cancel_reason text,         -- why it is cancelling; NULL if that is for its deadline
    ADD COLUMN exclusive_key text,         -- its flow's name, a slash and the value
    ADD COLUMN awaits_key    text,         -- until it holds that key: wait, skip or replace
    ADD COLUMN outcome_of    uuid,         -- a child that never executes, and ends as this run does
    ADD COLUMN undecided     jsonb,        -- a child's keys, until it is known who has its own: perdure.take_child_key
    ADD COLUMN failure_of    uuid;         -- the run whose on_failure started it

CREATE INDEX runs_expiring ON perdure.runs (coalesce(cleanup_until, deadline))
    WHERE coalesce(cleanup_until, deadline) IS NOT NULL AND finished_at IS NULL;
-- Each index has a collation of its own, so that a query fits only one.
CREATE INDEX runs_in_line ON perdure.runs (exclusive_key, workspace, created_at)
    WHERE awaits_key IS NOT NULL AND finished_at IS NULL;
CREATE INDEX runs_overlapping ON perdure.runs (exclusive_key COLLATE "C", workspace, created_at)
    WHERE awaits_key <> 'wait' AND finished_at IS NULL;
CREATE INDEX runs_by_outcome ON perdure.runs (outcome_of) WHERE outcome_of IS NOT NULL;

-- A row for each exclusive key that a run holds. Its lock orders all that happens to the key: see perdure.pass_key.
CREATE TABLE perdure.exclusive_keys (
    workspace text NOT NULL,
    key       text NOT NULL,
    holder    uuid,      -- the run, or the first of its continue_as chain
    handed    bigint[],  -- the messages that the holder got from the run before it
    PRIMARY KEY (workspace, key)
) WITH (vacuum_truncate = false);  -- that would lock the table, and perdure.try_lock_key does not wait

-- Runs whose key, or whose leader, was locked when it had to be looked at: see perdure.recheck.
CREATE TABLE perdure.rechecks (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    run_id uuid NOT NULL
);

ALTER TABLE perdure.inbox ADD COLUMN starts jsonb;  -- from Client.send: the run to start if its receiver never reads it
