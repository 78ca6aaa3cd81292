-- Stops a worker of release 0.1.0, which commits in a way that is gone, and tells it why. It is known by how it writes:
-- its heartbeat has no `shared_flows`, and it registers a flow by overwriting `triggers` and `seen_at` together.
-- To that worker, errors of class 57 are an outage: it claims nothing, logs the message and fails its readiness probe.
CREATE OR REPLACE FUNCTION perdure.refuse_old_worker() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'it was migrated by a newer Perdure, and workers of 0.1.0 cannot run on it. Upgrade this worker'
    USING ERRCODE = '57000';
END $$;

CREATE OR REPLACE TRIGGER old_heartbeat BEFORE INSERT ON perdure.workers FOR EACH ROW
    WHEN (NEW.shared_flows IS NULL) EXECUTE FUNCTION perdure.refuse_old_worker();

CREATE OR REPLACE TRIGGER old_registration BEFORE UPDATE OF triggers ON perdure.flows FOR EACH ROW
    WHEN (NEW.workspace = '' AND NEW.seen_at <> OLD.seen_at) EXECUTE FUNCTION perdure.refuse_old_worker();
