-- Records that a step of the run has failed and will be tried again. `e` is the effect BackOff.
CREATE OR REPLACE FUNCTION perdure.back_off(r perdure.runs, e jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    failed timestamptz := perdure.instant((e ->> 'failed_at')::bigint);
BEGIN
    INSERT INTO perdure.backoffs VALUES (
        r.id, e ->> 'key', r.workspace, r.flow, e ->> 'step', e ->> 'code', e ->> 'message', (e ->> 'attempt')::int,
        failed, failed, perdure.instant((e ->> 'until')::bigint), e -> 'schema', r.created_at
    )
    ON CONFLICT (run_id, key) DO UPDATE SET
        code = excluded.code, message = excluded.message, attempt = excluded.attempt, failed_at = excluded.failed_at,
        next_at = excluded.next_at, schema = excluded.schema;
END $$;
