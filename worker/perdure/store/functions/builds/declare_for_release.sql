-- A worker of release 0.1.0 registers by overwriting a flow's row, and nothing else sets both `triggers` and `seen_at`.
-- This keeps what it wrote as the oldest build's declaration, and gives the row back to a newer build that is live.
CREATE OR REPLACE FUNCTION perdure.declare_for_release() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO perdure.declarations VALUES (NEW.id, '', to_jsonb(NEW), '-infinity', now())
    ON CONFLICT (flow_id, build) DO UPDATE SET spec = excluded.spec, decided_at = now(), seen_at = now();
    PERFORM perdure.follow_builds(ARRAY[NEW.id], '');
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER overwritten AFTER UPDATE OF triggers ON perdure.flows FOR EACH ROW
    WHEN (NEW.workspace = '' AND NEW.seen_at <> OLD.seen_at)
    EXECUTE FUNCTION perdure.declare_for_release();
