-- Commits a daemon's writes for many runs, and then claims more runs, in one round trip and one transaction. p_want and
-- p_want_shared include the slots that these writes will free.
--
-- It works in four stages.
--   1. One statement tries every write. It locks the run's row against being taken away, skipping a row that is locked,
--      and then checks the fence: the epoch and the token must be those of the daemon's claim, and the write's number
--      must be the next. Whatever takes a run away locks its row FOR UPDATE, so a new owner never reads the log while
--      an old owner's write is undecided. A write that passes moves the run's head and appends its entries to the
--      journal. The run's own row, with its many indexes, is not written.
--   2. The few writes that do more (start a child, open a wait, end the run) have an element in p_extras. Each is
--      applied if its write passed. These do write the run's row, so it is first locked for that.
--   3. perdure.refusal gives a verdict on every write that did not pass. A daemon that lost an answer sends the same
--      write again, and its number shows that it is already committed.
--   4. Runs are claimed for the free slots.
--
-- `verdicts` has one element for each write:
--   0 or more  it is committed, now or by an earlier call; the value is the run's count of deliveries (`mail`)
--   -1         the run's row is locked; send the write again
--   -2         the run is no longer this daemon's
--   -3         the run was cancelled, or ended at its deadline
-- `pausing` lists the runs that an operator has asked to pause. `posted` says that there are messages to deliver, and
-- `gated` that a limit held runs back, so that another claim may find runs behind them.
CREATE OR REPLACE FUNCTION perdure.exchange(
    p_lease float8, p_format smallint, p_writes perdure.write[], p_extras perdure.extra[],
    p_worker text, p_build text, p_root uuid, p_want int, p_want_shared int, p_hold float8,
    OUT verdicts int[], OUT pausing text[], OUT posted bool, OUT claimed perdure.assignment[], OUT gated bool
) LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off SET jit = off AS $$
DECLARE
    busy int[] := '{}';
    passed record;
    x perdure.extra;
    place int;
    ends perdure.run_end[];
BEGIN
    IF current_setting('synchronous_commit') = 'off' THEN
        SET LOCAL synchronous_commit = on;
    END IF;
    verdicts := array_fill(NULL::int, ARRAY[cardinality(p_writes)]);

    IF cardinality(p_extras) > 0 THEN
        busy := ARRAY(
            SELECT e.place FROM unnest(p_extras) e
            WHERE NOT EXISTS (SELECT FROM perdure.runs WHERE id = e.run_id FOR NO KEY UPDATE SKIP LOCKED)
        );
    END IF;
    IF cardinality(p_writes) > 0 THEN
        FOR passed IN
            WITH advanced AS (
                UPDATE perdure.heads h
                SET commits = w.number, entries = h.entries + w.entries, elapsed = w.elapsed,
                    held_until = greatest(h.held_until, clock_timestamp() + make_interval(secs => w.hold))
                FROM unnest(p_writes) WITH ORDINALITY w, LATERAL (
                    SELECT id, mail, pause_requested, (SELECT ctid FROM perdure.heads WHERE run_id = w.run_id) AS head
                    FROM perdure.runs
                    WHERE id = w.run_id AND epoch = w.epoch AND token IS NOT DISTINCT FROM w.token
                    FOR KEY SHARE SKIP LOCKED
                ) r
                -- By address, since a plan that was made on a small table would join on the key by reading all rows.
                WHERE h.ctid = r.head AND h.commits = w.number - 1 AND w.ordinality <> ALL (busy)
                RETURNING w.ordinality, r.id, h.entries - w.entries AS start, w.entries, w.data, r.mail, r.pause_requested
            ), appended AS (
                INSERT INTO perdure.journal SELECT id, start, entries, p_format, data FROM advanced WHERE data IS NOT NULL
            )
            SELECT ordinality, id, mail, pause_requested FROM advanced
        LOOP
            verdicts[passed.ordinality] := passed.mail;
            IF passed.pause_requested THEN
                pausing := pausing || passed.id::text;
            END IF;
        END LOOP;
    END IF;

    FOREACH x IN ARRAY p_extras LOOP
        IF verdicts[x.place] IS NOT NULL THEN
            IF perdure.apply_extra(x.run_id, x) THEN
                posted := true;
            END IF;
            CASE x.ending ->> 'ending'
                WHEN 'completed' THEN ends := ends || ROW(x.run_id, 'completed', x.result, NULL, NULL, x.log, NULL)::perdure.run_end;
                WHEN 'failed' THEN ends := ends || ROW(x.run_id, 'failed', NULL, x.result, NULL, x.log, NULL)::perdure.run_end;
                ELSE
            END CASE;
        ELSIF x.ending IS NOT NULL THEN
            verdicts[x.place] := perdure.refusal(p_writes[x.place], true);
            IF verdicts[x.place] = -1 THEN  -- the run has not ended, so its slot, of either kind, is not free
                p_want := p_want - 1;
                p_want_shared := p_want_shared - 1;
            END IF;
        END IF;
    END LOOP;
    IF ends IS NOT NULL THEN
        posted := perdure.end_runs(ends) OR posted;
    END IF;
    FOREACH place IN ARRAY array_positions(verdicts, NULL) LOOP
        verdicts[place] := perdure.refusal(p_writes[place], false);
    END LOOP;

    IF p_want > 0 OR p_want_shared > 0 THEN
        claimed := perdure.claim(p_worker, p_build, p_lease, greatest(0, p_want), p_root, greatest(0, p_want_shared), p_hold);
        gated := current_setting('perdure.gated', true) = 'yes';
    END IF;
END $$;
