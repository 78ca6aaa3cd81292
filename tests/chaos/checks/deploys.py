"""What holds while two builds are live."""

from collections import Counter


def two_builds_lose_nothing(evidence):
    for order in evidence.orders:
        run = evidence.runs.get(order.run.id)
        if order.flow != "evolving" or not run:
            continue
        if run.status != "completed":
            yield f"run {run.id} with the input {run.input} is {run.status}: {run.error or run.reason}"
        elif order.state:
            if list(run.output[1]) != [name for name, chosen in run.input.items() if chosen]:
                yield f"run {run.id} was started with {run.input} and got {run.output[1]}"
            heard = [number for number, _ in order.state["visits"]]
            if heard != sorted(heard) or Counter(heard) - order.sent:
                yield f"run {run.id} was sent {dict(order.sent)} and heard {heard}"
            stored = {f"last_in_{release}": number for number, release in order.state["visits"]}
            if any(order.state.get(name) != number for name, number in stored.items()):
                yield f"the builds stored {stored} in run {run.id}, and its state is {order.state}"
    ticks = [run for run in evidence.runs.values() if run.flow == "ticker"]
    for tick, times in Counter(run.input["scheduled_at"] for run in ticks).items():
        if times > 1:
            yield f"the tick of {tick} started {times} runs"
    for run in ticks:
        if run.status != "completed":
            yield f"run {run.id} of a schedule is {run.status}: {run.error or run.reason}"
    for schedule in evidence.stale_schedules:
        yield f"the newest live build has no schedule, and there is {schedule}"
