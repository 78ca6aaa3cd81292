-- Keeps perdure.run_tags in step with a run's tags.
CREATE OR REPLACE FUNCTION perdure.index_tags() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO perdure.run_tags SELECT NEW.workspace, tag, NEW.created_at, NEW.id, NEW.flow FROM unnest(NEW.tags) tag
    ON CONFLICT DO NOTHING;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER tagged AFTER INSERT OR UPDATE OF tags ON perdure.runs FOR EACH ROW
    WHEN (NEW.tags <> '{}') EXECUTE FUNCTION perdure.index_tags();
