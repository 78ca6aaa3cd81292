"""The judge. Each check reads the evidence, and yields what speaks against the promise that is its name.

A check must hold however long anything takes, and whichever faults overlap. In particular, a worker may freeze just
after it has decided to start a step, and start it long after it has lost the run. So what is said of order and overlap
is said of the logged executions, which ran wholly within their claims.
"""

from tests.chaos.checks import deploys, lifecycle, messages, output, promises, recovery

PROMISES = [
    promises.a_completed_step_never_runs_again,
    promises.an_accepted_run_always_runs,
    promises.one_worker_at_a_time_makes_progress,
    promises.workers_can_be_killed_at_any_moment,
    promises.one_run_cannot_hurt_another,
    promises.a_waiting_run_costs_a_row,
    promises.a_finished_run_never_changes,
    recovery.a_healthy_worker_keeps_its_runs,
    deploys.two_builds_lose_nothing,
    messages.a_chain_is_one_thing,
    messages.a_message_counts_once,
    messages.no_sent_message_is_lost,
    lifecycle.a_saga_is_undone_once_and_last_first,
    lifecycle.a_deadline_ends_its_run,
    lifecycle.each_failure_starts_one_handler,
    lifecycle.a_key_has_one_holder_at_a_time,
    lifecycle.a_debounced_run_gets_the_last_input,
    lifecycle.a_child_gets_its_options,
    lifecycle.a_schedule_fires_once_a_tick_until_it_is_deleted,
    output.a_stream_has_each_item_once,
    output.progress_is_never_ahead_of_the_work,
    output.a_limit_is_never_passed,
]


def judge(evidence):
    """What speaks against each promise, by its name."""
    return {promise.__name__: list(promise(evidence)) for promise in PROMISES}
