"""Events, signals, asks and sends."""

from tests.chaos.checks.evidence import grouped
from tests.chaos.flows.tokens import SIGNALS


def a_chain_is_one_thing(evidence):
    for order in evidence.orders:
        runs = evidence.chain_of(order)
        if order.flow != "chain" or not (last := runs[-1]):
            continue
        actions = [noted.action for run in runs for noted in run.audit]
        if last.status != ("cancelled" if order.cancelled else "completed"):
            yield f"chain {order.run.id} is {last.status} after {len(runs)} runs and the actions {actions}"
        # An event whose sender got no answer may or may not exist. A chain that is cancelled leaves the rest untaken.
        heard = list(last.output[1] if last.status == "completed" else last.input["heard"])
        due = [number for number, answered in order.emitted.items() if answered or number in heard]
        if heard != due[: len(heard)] or len(heard) != len(runs) - (last.status != "completed"):
            yield f"the {len(runs)} runs of chain {order.run.id} were due the events {due} and took {heard}"


def a_message_counts_once(evidence):
    entries = [f"{how} {number}" for number in range(SIGNALS) for how in ("signal", "ask", "pay")]
    places = [3 * number + place for number in range(SIGNALS) for place in (2, 3, 2, 3)]
    for order in evidence.orders:
        run = evidence.runs.get(order.run.id)
        if order.flow != "teller" or not run or run.status != "completed":
            continue
        if order.state != {"entries": entries} or order.answers != places:
            yield f"run {run.id} gave the answers {order.answers}, and its state is {order.state}"
        if list(run.output[1]) != entries[2::3] * 2:
            yield f"the signals and events of run {run.id} arrived as {run.output[1]}"


def no_sent_message_is_lost(evidence):
    mailboxes = grouped(evidence.by_flow["mailbox"], lambda run: run.input["name"])
    for order, _ in evidence.ordered("mailbox"):
        taken = [run.output[1] if run.status == "completed" else run.status for run in mailboxes[order.key]]
        if taken != list(order.sent):
            yield f"the messages {list(order.sent)} were sent to {order.key}, and its runs took {taken}"
