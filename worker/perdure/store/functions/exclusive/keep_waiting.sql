-- A run that waits for its key, or follows another, must never be claimed. So whatever makes it ready, such as the end of
-- its delay or a resume, is taken back here.
CREATE OR REPLACE FUNCTION perdure.keep_waiting() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    UPDATE perdure.runs SET ready_at = NULL,
        reason = CASE WHEN undecided IS NOT NULL THEN 'Waiting for a transaction that has its key'
                      ELSE coalesce('Waiting for the outcome of run ' || outcome_of, 'Waiting for its exclusive key') END
    WHERE id = NEW.id;
    RETURN NULL;
END $$;

CREATE OR REPLACE TRIGGER kept_waiting AFTER UPDATE OF ready_at ON perdure.runs FOR EACH ROW
    WHEN (NEW.ready_at IS NOT NULL AND (NEW.awaits_key IS NOT NULL OR NEW.outcome_of IS NOT NULL))
    EXECUTE FUNCTION perdure.keep_waiting();
