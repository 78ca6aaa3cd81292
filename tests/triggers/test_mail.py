"""Mail on real workers: their SMTP listener, and a mailbox on a real IMAP server."""

import asyncio
from datetime import UTC, datetime

import pytest

from perdure import OAuth2
from perdure.model import codec
from perdure.triggers.mails import MAX_MAIL
from tests.support.mail import PASSWORD, ImapServer, LargeMailbox, mail, send, smtp_to
from tests.support.web import Answer
from tests.triggers.samples import MALFORMED_MAIL
from tests.triggers.test_polls import failing, watching
from tests.vault.provider import CLIENT_SECRET, Provider
from tests.vault.teams import KEY

OVERSIZED = bytes(mail("Too much")) + (b"x" * 998 + b"\r\n") * (MAX_MAIL // 1000 + 1)


@pytest.fixture
async def imap(tmp_path):
    async with ImapServer(tmp_path) as server:
        yield server


async def test_each_mail_over_smtp_has_one_run_also_a_malformed_one_between_good_ones(cluster):
    worker = await cluster.serving("hooks", "smtp")
    first, last = mail("Grüße", "Schön.\n.\n"), bytes(mail("Last")) + b"x" * 5000 + b"\r\n"
    first.add_attachment(bytes(range(256)), maintype="application", subtype="pdf", filename="Rechnung März.pdf")
    first = bytes(first)
    for message in (first, MALFORMED_MAIL, first, last):  # a sender that missed the answer sends it again
        assert await send(worker.address, ["echo@example.com"], message) == 250

    got = await cluster.outputs("echo")
    assert [one["raw"] for one in got] == [first, MALFORMED_MAIL, last]
    assert (got[0]["sender"], got[0]["subject"], got[0]["text"]) == ("ada@example.com", "Grüße", "Schön.\n.\n")
    assert got[0]["attachments"] == [
        {"filename": "Rechnung März.pdf", "content_type": "application/pdf", "size": 256, "data": bytes(range(256))}
    ]

    recipients = ["Orders+A17@example.com", "nobody@example.com", "default/orders@example.com", "echo@example.org"]
    assert await send(worker.address, recipients, mail("Both")) == 250
    assert await cluster.outputs("orders") == [("Both", ["Orders+A17@example.com", "default/orders@example.com"])]
    assert len(await cluster.outputs("echo")) == 4


async def test_a_mail_that_starts_no_run_is_never_accepted(cluster):
    def declare_too_much():
        with smtp_to(worker.address) as connection:
            return connection.mail("ada@example.com", [f"SIZE={MAX_MAIL + 1}"])[0]

    worker = await cluster.serving("hooks", "smtp")
    for stranger in ("orders@example.org", "other/echo@example.com", "once@example.com", "postmaster"):
        assert await send(worker.address, [stranger], mail("Lost")) == 550
    assert await asyncio.to_thread(declare_too_much) == 552
    assert await send(worker.address, ["echo@example.com"], OVERSIZED) == 552
    assert await send(worker.address, ["echo@example.com"], b"A: b\r\n" * 100_000) == 552
    assert "headers are past the limit" in (await cluster.trigger("echo", lambda one: one.type == "email")).last_error
    assert await send(worker.address, ["misfit@example.com"], mail("Misfit")) == 554
    await cluster.trigger("misfit", failing('"order_id" is missing'))
    assert await cluster.client.runs() == []

    codes = [await send(worker.address, ["fragile@example.com"], mail(f"Number {n}")) for n in range(3)]
    assert codes == [250, 250, 451]  # its breaker has tripped, and the sender will try again


async def test_each_mail_in_a_mailbox_fires_once_also_after_its_uids_change(cluster, imap):
    async def subjects(count):
        await cluster.outputs("inbox", count)
        await cluster.two_more_firings("inbox")
        return await cluster.outputs("inbox")

    history = [mail(f"Read long ago {n}") for n in range(120)]
    imap.add(*history, read=True)
    imap.add(mail("Unread"))
    inbox = {"type": "email", "imap": imap.url, "secret": "PASSWORD"}
    env = {"PASSWORD": PASSWORD, "SSL_CERT_FILE": str(imap.authority)}
    await asyncio.gather(*(watching(cluster, env=env, inbox=inbox) for _ in range(2)))
    assert await subjects(1) == ["Unread"]

    imap.add(mail("Before"), MALFORMED_MAIL, OVERSIZED)
    imap.add(mail("After"), read=True)
    unread, before, malformed, after = await subjects(4)
    assert (before, after) == ("Before", "After") and "é" in malformed
    assert "started no run: It is past the limit of 8 MiB" in (await cluster.trigger("inbox")).last_error
    assert imap.status("UNSEEN") == 4

    validity = imap.status("UIDVALIDITY")
    imap.rebuild(mail("Meanwhile"), mail("After"), history[7], MALFORMED_MAIL, mail("Unread"))
    assert imap.status("UIDVALIDITY") != validity
    await cluster.outputs("inbox", 5)
    imap.add(mail("New"))
    assert await subjects(6) == [unread, before, malformed, after, "Meanwhile", "New"]


async def test_a_mailbox_that_cannot_be_trusted_or_opened_is_a_visible_failure(cluster, imap):
    inbox = {"type": "email", "imap": imap.url, "secret": "POLL_SECRET"}
    worker = await watching(cluster, inbox=inbox)
    await cluster.trigger("inbox", failing("CERTIFICATE_VERIFY_FAILED"))
    await worker.stop()
    await watching(cluster, env={"SSL_CERT_FILE": str(imap.authority)}, inbox=inbox)
    await cluster.trigger("inbox", failing("AUTHENTICATIONFAILED"))


def old_mail(count, unread=()):
    long_ago = datetime(2020, 1, 1, tzinfo=UTC)
    return {uid: (f"Old {uid}", uid not in unread, long_ago) for uid in range(1, count + 1)}


async def test_a_mailbox_of_170_000_mails_is_watched_without_reading_them(cluster):
    unread = (7, 90_000, 169_999)
    async with LargeMailbox(old_mail(170_000, unread)) as fresh, LargeMailbox(dict(fresh.mails)) as filled:
        inbox = {"type": "email", "secret": "POLL_SECRET", "every": 0.3}
        await watching(
            cluster, fresh=inbox | {"imap": fresh.url, "backfill": False}, filled=inbox | {"imap": filled.url}
        )
        await cluster.trigger("fresh", lambda trigger: trigger.last_success_at)
        assert (fresh.searches, fresh.fetched) == ([], set())
        assert await cluster.outputs("filled", 3) == [f"Old {uid}" for uid in unread]
        assert len(filled.fetched) == 1002  # the unread, and the newest thousand
        # Were they all unread, an answer would still fit imaplib's longest line.
        assert max(filled.searches) * len("4294967295 ") < 1_000_000

        fresh.add("New")
        assert await cluster.outputs("fresh", 1) == ["New"] and fresh.fetched == {170_001}

        fresh.add("Meanwhile")
        fresh.mails, fresh.validity = {uid + 500_000: one for uid, one in fresh.mails.items()}, 2
        await cluster.outputs("fresh", 2)
        await cluster.two_more_firings("fresh")
        assert await cluster.outputs("fresh") == ["New", "Meanwhile"]
        assert fresh.fetched == {170_001, 670_001, 670_002}


async def test_a_cursor_of_the_first_release_goes_on_where_it_was(cluster):
    async with LargeMailbox(old_mail(5)) as server:
        inbox = {"type": "email", "imap": server.url, "secret": "POLL_SECRET", "backfill": False}
        worker = await watching(cluster, inbox=inbox)
        await cluster.trigger("inbox", lambda trigger: trigger.last_success_at)
        await worker.stop()
        await cluster.sql("UPDATE perdure.triggers SET cursor = $1", codec.encode([1, 3, 2, 0]))
        await watching(cluster, inbox=inbox)
        assert await cluster.outputs("inbox", 2) == ["Old 4", "Old 5"]


async def test_a_mailbox_and_a_poll_sign_in_with_a_connection_whose_token_is_replaced(cluster, web):
    def listing(asked):
        return (
            [1]
            if asked.headers["Authorization"].removeprefix("Bearer ") in provider.records.access
            else Answer(status=401)
        )

    async with Provider() as provider, LargeMailbox({}, lambda token: token in provider.records.access) as server:
        server.add("First")
        inbox = {"type": "email", "imap": server.url, "connection": "m365"}
        listed = {"type": "poll", "url": web.on("/list", listing), "connection": "m365"}
        env = {"PERDURE_SECRET_KEY": KEY, "CLIENT_SECRET": CLIENT_SECRET}
        worker = await watching(cluster, env=env, inbox=inbox, listed=listed)
        await cluster.trigger("inbox", failing("perdure connection set m365"))

        await cluster.client.connect("m365", oauth=OAuth2(**provider.client_credentials))
        assert (await cluster.outputs("inbox", 1), await cluster.outputs("listed", 1)) == (["First"], [[1]])

        web.on("/list", [1])  # so that only the mailbox can notice the revocation
        await cluster.two_more_firings("listed")
        provider.revoke()
        server.add("Second")
        assert await cluster.outputs("inbox", 2) == ["First", "Second"]
        assert len(provider.records.issued) == 2 and not any(one in worker.output for one in provider.records.issued)
