-- Claims ready runs of the flows that a worker serves: new, woken and abandoned alike. It takes up to p_want that need
-- a process each, and up to p_want_shared of the others. The worker may start their steps for p_hold seconds.
CREATE OR REPLACE FUNCTION perdure.claim(
    p_worker text, p_build text, p_lease float8, p_want int, p_root uuid, p_want_shared int DEFAULT 0, p_hold float8 DEFAULT 0
) RETURNS perdure.assignment[] LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
DECLARE
    lane perdure.lane;
    picked uuid[];
    room int;
    began timestamptz;
    taken perdure.assignment;
    previous perdure.assignment;
    claimed perdure.assignment[] := '{}';
    suspended bigint[] := ARRAY(SELECT flow_id FROM perdure.suspended_flows WHERE workspace > '');
BEGIN
    FOREACH lane IN ARRAY perdure.lanes(p_worker, p_want, p_want_shared) LOOP
        room := least(lane.share, CASE WHEN lane.shared THEN p_want_shared ELSE p_want END);
        CONTINUE WHEN room = 0;
        IF lane.limited THEN
            picked := perdure.admit(lane.flow_id, room, p_build, p_root);
        ELSE
            -- The ids are picked in a statement of their own, so that no plan can run the locking query twice and claim
            -- too many.
            picked := ARRAY(
                SELECT id FROM perdure.runs r
                WHERE flow_id = lane.flow_id AND ready_at IS NOT NULL AND gate = ''
                  AND perdure.claimable(r.id, r.root_id, r.diverged_builds, p_build, p_root)
                  AND (coalesce(cleanup_until, deadline) <= now()) IS NOT TRUE  -- the sweep is about to end it
                ORDER BY priority DESC, created_at LIMIT room FOR UPDATE SKIP LOCKED
            );
            IF lane.flow_id = ANY (suspended) AND picked <> '{}' THEN
                picked := perdure.set_aside(picked);
            END IF;
        END IF;
        CONTINUE WHEN picked = '{}';
        began := clock_timestamp();
        previous := NULL;  -- a stamp must be read after its run was picked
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
                workspace, tags, coalesce(lineage, '{}'),
                step_budgets, token, claim_reason, entries, commits, crashes, elapsed, mail,
                flow_id, 0::bigint, perdure.micros(created_at),
                lane.shared, coalesce(trace, ''), CASE WHEN trace IS NULL THEN '' ELSE coalesce(started_by::text, '') END
        LOOP
            IF taken.input IS NULL THEN
                taken.tags := '{}';
            END IF;
            taken.secrets_stamp := CASE WHEN taken.workspace = previous.workspace THEN previous.secrets_stamp
                ELSE perdure.secrets_stamp(taken.workspace) END;
            previous := taken;
            claimed := claimed || taken;
        END LOOP;
        IF lane.shared THEN
            p_want_shared := p_want_shared - cardinality(picked);
        ELSE
            p_want := p_want - cardinality(picked);
        END IF;
    END LOOP;
    IF cardinality(claimed) > 0 THEN
        INSERT INTO perdure.heads
        SELECT run_id::uuid, commits, entries, elapsed, began + make_interval(secs => p_hold) FROM unnest(claimed);
    END IF;
    RETURN claimed;
END $$;
