"""What a worker must ride out: connections that are cut while it can make new ones, and a restart of Postgres."""

from tests.chaos.checks.evidence import where


def a_healthy_worker_keeps_its_runs(evidence):
    for disturbance in evidence.disturbances:
        for (run, epoch), until in disturbance.claims.items():
            claim = evidence.claim(run, epoch)
            if not (claim and claim.ended_at and claim.ended_at < until):
                continue
            cause = f"{disturbance.what}, at {claim.ended_at:%T}"
            # With a detail, it is the worker that gave up the lease, which only an earlier outage can have made it do.
            if claim.ended == "lease_expired" and not claim.detail:
                yield f"run {run} was taken from epoch {epoch} before its lease was out, after {cause}"
            elif claim.ended == "released":  # a transaction ends with its connection, so it may be repeated
                for execution in evidence.by_run[run]:
                    if execution.epoch == epoch and execution.name != "book" and _is_repeated(evidence, execution):
                        yield f"{where(execution)} was given up and repeated after {cause}: {claim.detail}"


def _is_repeated(evidence, execution):
    return any(other.epoch > execution.epoch for other in evidence.by_step[execution.run, execution.step])
