-- When a run asks for a connection that is already usable, this answers at once, and no wait is opened.
-- Client credentials, which have no authorize_url, need no person. A request that brings them makes the connection,
-- which is empty until a step needs a token.
CREATE OR REPLACE FUNCTION perdure.request_connection() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    wanted text := NEW.schema ->> 'connection';
    provider jsonb := NEW.schema -> 'oauth';
    known record;
BEGIN
    IF provider @> '{"authorize_url": null}' AND NOT perdure.connection_stays(NEW.workspace, wanted, provider) THEN
        -- Looked at again under the lock, or the second of two runs would throw away the token of the first.
        PERFORM pg_advisory_xact_lock(perdure.connection_lock(NEW.workspace, wanted));
        IF NOT perdure.connection_stays(NEW.workspace, wanted, provider) THEN
            PERFORM perdure.connect(NEW.workspace, wanted, '', provider, NULL, 'run ' || NEW.run_id, NULL);
        END IF;
    END IF;
    PERFORM pg_advisory_xact_lock_shared(perdure.connection_lock(NEW.workspace, wanted));
    SELECT oauth, problem INTO known FROM perdure.connections WHERE workspace = NEW.workspace AND name = wanted;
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
