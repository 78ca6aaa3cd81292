"""Making mails, sending them over SMTP, a real IMAP server (pymap), and a stand-in for a very large one."""

import asyncio
import base64
import re
import smtplib
import ssl
import subprocess
import sys
from contextlib import closing, contextmanager, suppress
from datetime import UTC, date, datetime
from email.message import EmailMessage
from email.policy import SMTP

import psutil
import trustme
from imapclient import IMAPClient

from tests.support.waiting import PATIENCE, until

PASSWORD = "mailbox-password"


def mail(subject, text="Hello."):
    message = EmailMessage(SMTP)
    message["From"] = "Ada <ada@example.com>"
    message["To"] = "orders@example.com"
    message["Subject"] = subject
    message["Message-ID"] = f"<{subject.encode().hex()}@example.com>"
    message.set_content(text)
    return message


@contextmanager
def smtp_to(address):
    host, _, port = address.rpartition(":")
    with smtplib.SMTP(host, int(port), local_hostname="test", timeout=PATIENCE) as connection:
        connection.ehlo()
        yield connection


async def send(address, recipients, message):
    """Returns the server's last code. It declares no size, so the server has to count."""

    def talk():
        with smtp_to(address) as connection:
            connection.mail("ada@example.com")
            codes = [connection.rcpt(recipient)[0] for recipient in recipients]
            return connection.data(bytes(message))[0] if 250 in codes else codes[-1]

    return await asyncio.to_thread(talk)


class ImapServer:
    """It lets nobody log in before STARTTLS. Its certificate is signed by the authority in `self.authority`."""

    def __init__(self, folder):
        authority, self.authority, self._certificate = trustme.CA(), folder / "authority.pem", folder / "server.pem"
        authority.cert_pem.write_to_path(self.authority)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(self._certificate)

    async def __aenter__(self):
        others = [f"--no-service={name}" for name in ("admin", "managesieve", "swim")]
        flags = ["--host=127.0.0.1", "--port=0", f"--cert={self._certificate}", f"--key={self._certificate}", *others]
        account = ["dict", "--demo-user=ada", f"--demo-password={PASSWORD}"]
        self._process = subprocess.Popen(
            [sys.executable, "-c", "from pymap.main import main; main()", *flags, *account]
        )
        try:
            self.port = (await until(self._listening, "the IMAP server"))[0].laddr.port
        except BaseException:
            await self.__aexit__()
            raise
        self._client = IMAPClient("127.0.0.1", self.port, ssl=False, timeout=PATIENCE)
        self._client.starttls(ssl.create_default_context(cafile=self.authority))
        self._client.login("ada", PASSWORD)
        self._client.create_folder("Orders")
        self.url = f"imap://ada@127.0.0.1:{self.port}/Orders"
        return self

    async def __aexit__(self, *_):
        self._process.kill()
        self._process.wait()

    def _listening(self):
        assert self._process.poll() is None, "the IMAP server ended"
        return [one for one in psutil.Process(self._process.pid).net_connections() if one.status == "LISTEN"]

    def add(self, *messages, read=False, folder="Orders"):
        for message in messages:
            self._client.append(folder, bytes(message), flags=[rb"\Seen"] * read)

    def status(self, item):
        return self._client.folder_status("Orders", [item])[item.encode()]

    def rebuild(self, *messages):
        """As a server that lost its index: these are the mailbox's mails now, under new UIDs."""
        self._client.create_folder("Rebuilt")
        self.add(*messages, folder="Rebuilt")
        self._client.delete_folder("Orders")
        self._client.rename_folder("Rebuilt", "Orders")


class LargeMailbox:
    """An IMAP server whose mails are made when they are fetched, so that it can hold any number.

    `mails` maps a UID to its subject, whether it is read, and when it arrived. With `accepts`, a function of an access
    token, it takes only XOAUTH2, and refuses as Gmail does: with a challenge that needs an empty answer.
    """

    def __init__(self, mails, accepts=None):
        self.mails, self.accepts, self.validity = mails, accepts, 1
        self.fetched, self.searches = set(), []  # UIDs, and how many each search spanned

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"imap://ada%40example.com@127.0.0.1:{self._server.sockets[0].getsockname()[1]}/INBOX"
        return self

    async def __aexit__(self, *_):
        self._server.close()

    def add(self, subject):
        self.mails[max(self.mails, default=0) + 1] = subject, False, datetime.now(UTC)

    async def _serve(self, reader, writer):
        with closing(writer), suppress(ConnectionError):
            writer.write(b"* OK [CAPABILITY IMAP4rev1 AUTH=XOAUTH2] Ready\r\n")
            while line := (await reader.readline()).decode().strip():
                tag, command, *words = line.split()
                good = not (command == "LOGIN" and self.accepts)
                if command == "AUTHENTICATE":
                    good = await self._authenticate(reader, writer)
                writer.write(
                    self._answer(command, words)
                    + f"{tag} {'OK' if good else 'NO [AUTHENTICATIONFAILED]'} .\r\n".encode()
                )

    async def _authenticate(self, reader, writer):
        writer.write(b"+ \r\n")
        offered = base64.b64decode(await reader.readline()).decode()
        if self.accepts(re.fullmatch("user=ada@example.com\1auth=Bearer (.*)\1\1", offered)[1]):
            return True
        writer.write(b"+ " + base64.b64encode(b'{"status":"401"}') + b"\r\n")
        assert await reader.readline() == b"\r\n"
        return False

    def _answer(self, command, words):
        match command, words:
            case "CAPABILITY", _:
                return b"* CAPABILITY IMAP4rev1 AUTH=XOAUTH2\r\n"
            case "EXAMINE", _:
                numbers = len(self.mails), self.validity, max(self.mails, default=0) + 1
                return b"* %d EXISTS\r\n* OK [UIDVALIDITY %d] .\r\n* OK [UIDNEXT %d] .\r\n" % numbers
            case "UID", ["SEARCH", "UID", span, *criteria]:
                first, last = map(int, span.split(":"))
                self.searches.append(last - first + 1)
                since = datetime.strptime(criteria[1], "%d-%b-%Y").date() if "SINCE" in criteria else date.min
                found = [
                    uid
                    for uid, (_, read, arrived) in self.mails.items()
                    if first <= uid <= last and not (read and "UNSEEN" in criteria) and arrived.date() >= since
                ]
                return f"* SEARCH {' '.join(map(str, found))}\r\n".encode()
            case "UID", ["FETCH", uids, *_]:
                return b"".join(map(self._fetch, map(int, uids.split(","))))
        return b""

    def _fetch(self, uid):
        self.fetched.add(uid)
        subject, read, arrived = self.mails[uid]
        data, flags = f"Subject: {subject}\r\n\r\nHello.", "\\Seen" * read
        about = f'FLAGS ({flags}) INTERNALDATE "{arrived:%d-%b-%Y %H:%M:%S %z}" RFC822.SIZE {len(data)}'
        return f"* {uid} FETCH (UID {uid} {about} BODY[]<0> {{{len(data)}}}\r\n{data})\r\n".encode()
