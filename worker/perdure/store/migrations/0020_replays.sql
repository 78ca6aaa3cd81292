-- Compatible with: 15

-- A receipt now stays for as long as its run, since a replay may come to the same key. It says what input it was for.
ALTER TABLE perdure.receipts ADD COLUMN fingerprint bytea, ADD COLUMN secrets text[];
CREATE INDEX receipts_by_run ON perdure.receipts (run_id);

-- Set in a replay that shares its idempotency keys with an earlier run, and in its descendants: the first run that had
-- those keys. That run is deleted last, so it inherits the receipts of the others.
ALTER TABLE perdure.runs ADD COLUMN original_id uuid;

-- What a child begins with when a replay of its parent starts it again. `run_id` is the child that stopped.
CREATE TABLE perdure.child_plans (
    run_id        uuid PRIMARY KEY,
    entries       int NOT NULL,
    log           bytea NOT NULL,
    loose_entries int NOT NULL,    -- the same results in no order, for another version of the flow
    loose_log     bytea NOT NULL,
    children      uuid[] NOT NULL, -- those that it spawned
    signals       jsonb NOT NULL   -- those that it took, and must get again
);
