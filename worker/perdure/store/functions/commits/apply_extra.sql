-- Applies the optional parts of a write that has passed the fence, except a plain completion or failure, which
-- perdure.exchange gathers. Returns whether it left work for a delivery.
CREATE OR REPLACE FUNCTION perdure.apply_extra(p_id uuid, x perdure.extra) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    posted bool := false;
BEGIN
    IF x.recovered THEN
        UPDATE perdure.runs SET crashes = 0, lapses = 0 WHERE id = p_id AND crashes + lapses > 0;
    END IF;
    IF x.replayed IS NOT NULL THEN
        UPDATE perdure.runs SET replayed = x.replayed, resuming = false, diverged_builds = NULL WHERE id = p_id;
    END IF;
    IF x.effects IS NOT NULL THEN
        PERFORM perdure.apply_effects(p_id, x.effects);
    END IF;
    IF x.ending ->> 'ending' NOT IN ('completed', 'failed') THEN
        posted := perdure.end_claim(p_id, x.ending, x.log);
    END IF;
    RETURN posted OR coalesce(x.effects @? '$[*] ? (
        @.do == "cancel_child" || @.do == "signal" || @.do == "emit" || @.run.overlap == "replace" || @.begins == true
    )', false);
END $$;
