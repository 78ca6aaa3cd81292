-- A run holds the tables that it is given: as a child, through continue_as, as a replay, or in a signal.
CREATE OR REPLACE FUNCTION perdure.hold_given_tables() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_TABLE_NAME = 'runs' THEN
        PERFORM perdure.hold_tables(NEW.id, perdure.tables_in(NEW.input) || perdure.tables_in(NEW.state));
    ELSE
        PERFORM perdure.hold_tables(perdure.latest(NEW.address), perdure.tables_in(NEW.payload));
    END IF;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER given_tables AFTER INSERT ON perdure.runs FOR EACH ROW
    WHEN (position('perdure-table-' IN NEW.input) > 0 OR position('perdure-table-' IN NEW.state) > 0)
    EXECUTE FUNCTION perdure.hold_given_tables();

CREATE OR REPLACE TRIGGER given_tables AFTER INSERT ON perdure.inbox FOR EACH ROW
    WHEN (position('perdure-table-' IN NEW.payload) > 0)
    EXECUTE FUNCTION perdure.hold_given_tables();
