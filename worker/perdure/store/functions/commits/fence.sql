-- Locks a run's row, and raises unless the epoch and the token still own it. It is for an owner's writes that do not go
-- through perdure.exchange.
CREATE OR REPLACE FUNCTION perdure.fence(p_id uuid, p_epoch int, p_token bigint) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM perdure.runs WHERE id = p_id AND epoch = p_epoch AND token IS NOT DISTINCT FROM p_token
    FOR NO KEY UPDATE;
    IF NOT FOUND THEN
        RAISE 'Epoch % no longer holds run %.', p_epoch, p_id USING ERRCODE = 'PD002';
    END IF;
END $$;
