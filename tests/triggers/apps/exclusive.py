import perdure
from perdure import flow
from perdure.triggers import Schedule, Webhook


@flow(trigger=Webhook(auth="none"), exclusive="body.branch", overlap="replace")
async def preview(body: dict) -> None:
    await perdure.receive("done")


@flow(schedule=Schedule(every="1s", overlap="skip"), exclusive=True)
async def tidy() -> None:
    await perdure.receive("done")
