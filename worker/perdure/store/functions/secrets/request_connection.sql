-- When a run asks for a connection that is already usable, this answers at once, and no wait is opened.
CREATE OR REPLACE FUNCTION perdure.request_connection() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    known record;
BEGIN
    PERFORM pg_advisory_xact_lock_shared(perdure.connection_lock(NEW.workspace, NEW.schema ->> 'connection'));
    SELECT oauth, problem INTO known FROM perdure.connections
    WHERE workspace = NEW.workspace AND name = NEW.schema ->> 'connection';
    IF FOUND AND known.problem IS NULL THEN
        INSERT INTO perdure.inbox (address, topic, payload) VALUES (NEW.address, NEW.topic, '');
        RETURN NULL;
    END IF;
    -- A step that knows only the connection's name asks for the same kind of connection as before.
    NEW.schema := jsonb_build_object('oauth', known.oauth) || NEW.schema;
    RETURN NEW;
END $$;

CREATE OR REPLACE TRIGGER connections BEFORE INSERT ON perdure.waits FOR EACH ROW WHEN (NEW.kind = 'connection')
    EXECUTE FUNCTION perdure.request_connection();
