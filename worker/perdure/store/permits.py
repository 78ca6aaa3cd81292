"""Taking and returning the permits of limits, for a claim."""

from perdure.model.claims import Assignment
from perdure.model.permits import LeaveQueue, PermitAnswer, PermitRequest, ReturnPermit, TakePermit
from perdure.store.database import Database
from perdure.store.notify import Notifier


async def serve(database: Database, run: Assignment, request: PermitRequest) -> PermitAnswer:
    """Also wakes the runs whose turn has come."""
    claim, answer = (run.run_id, run.token), PermitAnswer()
    match request:
        case TakePermit(name, rate, concurrency, step, number):
            terms = (*(rate or (None, None)), concurrency)
            *fields, delivered = await database.row("take_permit", *claim, number, step, name, *terms)
            answer = PermitAnswer(*fields)
        case ReturnPermit(name, number, pause):
            delivered = await database.value("give_back_permit", *claim, number, name, pause)
        case LeaveQueue(name):
            delivered = await database.value("give_back_permit", *claim, None, name, 0)
    if "busy" in delivered:
        delivered += await database.value("deliver")
    notifier = Notifier(database)
    notifier.delivered(delivered)
    await notifier.flush()
    return answer
