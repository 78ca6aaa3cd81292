-- A worker of release 0.1.0 fails a run whose input it cannot take, and erases state fields that it does not know. So
-- it does not serve a flow while a later worker does whose build has other inputs, or has state handlers.
CREATE OR REPLACE FUNCTION perdure.stand_release_aside() RETURNS trigger LANGUAGE plpgsql SET jit = off AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM perdure.declarations WHERE flow_id = NEW.flows[1] AND build = NEW.build) THEN
        NEW.flows := ARRAY(
            SELECT id FROM unnest(NEW.flows) id WHERE NOT EXISTS (
                SELECT FROM perdure.live_builds(id) later, perdure.declarations own
                WHERE own.flow_id = id AND own.build = '' AND later.deployed AND later.executes
                  AND (later.spec -> 'handlers' <> '[]' OR later.spec -> 'input_schema' <> own.spec -> 'input_schema')
            )
        );
    END IF;
    RETURN NEW;
END $$;

CREATE OR REPLACE TRIGGER standing_aside BEFORE INSERT OR UPDATE OF flows ON perdure.workers FOR EACH ROW
    WHEN (NEW.flows <> '{}') EXECUTE FUNCTION perdure.stand_release_aside();
