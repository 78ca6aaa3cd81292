import perdure
from perdure import flow
from perdure.triggers import Email, Webhook


@flow(trigger=[Webhook(auth="none"), Email()])
async def echo(trigger):
    return trigger


@flow(trigger=Webhook(auth="token", secret="HOOK_SECRET"))
async def with_token(trigger):
    return trigger


@flow(trigger=Webhook(auth="token", secret="EMPTY_SECRET", header="X-Key"))
async def with_empty_token():
    pass


@flow(trigger=Webhook(auth="hmac", secret="HOOK_SECRET", header="X-Hub-Signature-256"))
async def signed(raw: bytes, headers):
    return raw, headers


@flow(trigger=Webhook(auth="none", dedupe_header="X-Delivery"), max_runs_per_minute=3)
async def once():
    pass


@flow(trigger=Webhook(auth="none", wait=60))
async def divide(body: list[int]):
    return body[0] // body[1]


@flow(trigger=Webhook(auth="none", wait=600))
async def patient():
    await perdure.receive("never")


@flow(trigger=Webhook(auth="none", wait=0.1))
async def hasty():
    await perdure.receive("never")


@flow(trigger=Email(address="orders@example.com"))
async def orders(subject: str, recipients):
    return subject, recipients


@flow(trigger=Email(), max_runs_per_minute=1)
async def fragile():
    pass


@flow(trigger=Email())
async def misfit(order_id):
    pass


@flow(trigger=Webhook(auth="stripe", secret="SIGNING_SECRET"))
async def stripe(trigger):
    return trigger


@flow(trigger=Webhook(auth="slack", secret="SIGNING_SECRET"))
async def slack(trigger):
    return trigger


@flow(trigger=Webhook(auth="standard", secret="SIGNING_SECRET"))
async def standard(trigger):
    return trigger


@flow(trigger=Webhook(auth="standard", secret="HOOK_SECRET"))
async def misconfigured():
    pass


@flow(trigger=Webhook(auth="hmac", secret="SIGNING_SECRET", challenge="hub.challenge", challenge_secret="HOOK_SECRET"))
async def whatsapp():
    pass


@flow(trigger=Webhook(auth="token", secret="HOOK_SECRET", challenge="challenge", dedupe_field="events.0.id"))
async def board():
    pass
