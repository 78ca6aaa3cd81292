-- Starts children of run r, from their effects. Plain ones are inserted together, since preparing to write a row with so
-- many indexes costs more than writing it. Any other is inserted alone, since it may act on those before it.
CREATE OR REPLACE FUNCTION perdure.start_children(r perdure.runs, p_effects jsonb[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    e jsonb;
    plain jsonb[] := '{}';
BEGIN
    FOREACH e IN ARRAY p_effects || NULL::jsonb LOOP
        IF NOT (e ? 'resumes' OR e -> 'run' ?| '{key,exclusive}') THEN
            plain := plain || (e -> 'run' || jsonb_build_object('detached', e -> 'detached'));
            CONTINUE;
        END IF;
        IF cardinality(plain) > 0 THEN
            -- Its flow may declare a key that the parent's build does not know of.
            PERFORM perdure.join_line(child) FROM unnest(perdure.create_relatives(r, plain, false)) child;
            plain := '{}';
        END IF;
        IF e IS NOT NULL THEN
            PERFORM perdure.start_child(r, e);
        END IF;
    END LOOP;
END $$;
