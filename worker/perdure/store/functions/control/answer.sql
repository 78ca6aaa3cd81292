-- Answers an approval or a form. Deleting the waitpoint is what makes its link work once.
CREATE OR REPLACE FUNCTION perdure.answer(p_workspace text, p_topic text, p_payload bytea, p_actor text, p_action text)
RETURNS uuid LANGUAGE sql
BEGIN ATOMIC
    WITH used AS (
        DELETE FROM perdure.waits
        WHERE topic = p_topic AND workspace = p_workspace AND (until IS NULL OR until > clock_timestamp())
        RETURNING address, perdure.record(workspace, run_id, p_actor, p_action, title)
    )
    INSERT INTO perdure.inbox (address, topic, payload) SELECT address, p_topic, p_payload FROM used RETURNING address;
END;
