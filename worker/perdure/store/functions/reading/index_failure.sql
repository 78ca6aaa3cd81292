-- Notes a failed run's step and code in perdure.failures, however it came to fail.
CREATE OR REPLACE FUNCTION perdure.index_failure() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    step_key text := coalesce(perdure.stored_field(NEW.error, '{step}') #>> '{}', '-');
BEGIN
    INSERT INTO perdure.failures VALUES (
        NEW.id, NEW.workspace, NEW.flow, perdure.step_name(step_key), step_key,
        coalesce(perdure.stored_field(NEW.error, '{code}') #>> '{}', 'ERROR'), NEW.created_at, NEW.finished_at
    );
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER failed AFTER INSERT OR UPDATE OF error ON perdure.runs FOR EACH ROW
    WHEN (NEW.status = 'failed') EXECUTE FUNCTION perdure.index_failure();
