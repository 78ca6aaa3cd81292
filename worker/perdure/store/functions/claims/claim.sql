-- Claims up to p_want ready runs of the flows that a worker serves: new, woken and abandoned alike.
--
-- Older workers read perdure.assignment by position, so it cannot gain a field. A run that has a trace context gets
-- three more elements in `lineage` instead: '', which is no flow's name, the context, and its parent's id or ''.
CREATE OR REPLACE FUNCTION perdure.claim(p_worker text, p_build text, p_lease float8, p_want int, p_root uuid)
RETURNS perdure.assignment[] LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    lane perdure.lane;
    picked uuid[];
    room int := p_want;
    began timestamptz;
    taken perdure.assignment;
    claimed perdure.assignment[] := '{}';
    any_suspension bool := EXISTS (SELECT FROM perdure.suspensions WHERE workspace > '');
BEGIN
    FOREACH lane IN ARRAY perdure.lanes(p_worker, p_want) LOOP
        CONTINUE WHEN lane.share = 0;
        IF lane.limited THEN
            picked := perdure.admit(lane.flow_id, least(lane.share, room), p_build, p_root);
        ELSE
            -- The ids are picked in a statement of their own, so that no plan can run the locking query twice and claim
            -- too many.
            picked := ARRAY(
                SELECT id FROM perdure.runs r
                WHERE flow_id = lane.flow_id AND ready_at IS NOT NULL AND gate = ''
                  AND perdure.claimable(r.id, r.root_id, r.diverged_builds, p_build, p_root)
                ORDER BY priority DESC, created_at LIMIT least(lane.share, room) FOR UPDATE SKIP LOCKED
            );
            IF any_suspension AND picked <> '{}' THEN
                picked := perdure.set_aside(picked);
            END IF;
        END IF;
        CONTINUE WHEN picked = '{}';
        began := clock_timestamp();
        FOR taken IN
            UPDATE perdure.runs SET
                status = 'running', epoch = epoch + 1, token = hashtextextended(gen_random_uuid()::text, 0),
                lease_until = began + make_interval(secs => p_lease), worker = p_worker, build = p_build,
                claimed_at = began, started_at = coalesce(started_at, began),
                resuming = epoch > 0 OR entries > 0, replayed = CASE WHEN epoch = 0 AND entries = 0 THEN 0 END,
                ready_at = NULL, wake_at = NULL, gate = '', topics = NULL, reason = NULL
            WHERE id = ANY (picked)
            RETURNING id::text, flow, version, epoch, uuid_send(seed),
                CASE WHEN length(input) + pg_column_size(tags) + coalesce(length(trace), 0) <= 1500 AND state IS NULL
                    THEN input END,
                workspace, tags,
                CASE WHEN trace IS NULL THEN coalesce(lineage, '{}')
                    ELSE lineage || ARRAY['', trace, coalesce(started_by::text, '')] END,
                step_budgets, token, claim_reason, entries, commits, crashes, elapsed, mail,
                flow_id, perdure.secrets_stamp(workspace), perdure.micros(created_at)
        LOOP
            IF taken.input IS NULL THEN
                taken.tags := '{}';
            END IF;
            claimed := claimed || taken;
        END LOOP;
        room := room - cardinality(picked);
        EXIT WHEN room = 0;
    END LOOP;
    RETURN claimed;
END $$;
