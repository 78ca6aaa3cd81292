"""The machine's own Postgres, speaking nothing but TLS. The embedded one is built without it."""

import secrets
import signal
import subprocess
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import trustme

from perdure.store.embedded.account import Account
from tests.support.replication import free_port
from tests.support.waiting import PATIENCE


@contextmanager
def tls_postgres(folder, hba=""):
    """Its URL, with no options, and the file of the authority that signed its certificate for 127.0.0.1.

    `hba` is lines for the top of its pg_hba.conf. It trusts clients' certificates from the same authority, whose key
    is beside that file.
    """
    installed = [path.parent for path in Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    if not installed:
        pytest.skip("needs a Postgres with TLS in /usr/lib/postgresql: apt-get install postgresql")
    programs, port, account, authority = max(installed), free_port(), Account(), trustme.CA()
    folder.mkdir()
    authority.cert_pem.write_to_path(folder / "authority.pem")
    authority.private_key_pem.write_to_path(folder / "authority.key")
    authority.issue_cert("127.0.0.1", "db.test").private_key_and_cert_chain_pem.write_to_path(folder / "server.pem")
    (folder / "server.pem").chmod(0o600)
    (folder / "hba").write_text(f"{hba}\nhostssl all all 127.0.0.1/32 scram-sha-256\n")
    (folder / "password").write_text(password := secrets.token_hex(16))
    with ExitStack() as opened:
        descriptor, path = account.hand_over(folder, opened)
        options = {"pass_fds": [descriptor], "cwd": "/", "env": {"LC_ALL": "C"}, **account.popen_options()}
        initdb = [programs / "initdb", f"{path}/data", "-Upostgres", "-EUTF8", "--no-sync", f"--pwfile={path}/password"]
        subprocess.run([*initdb, "--auth=scram-sha-256"], check=True, **options)
        flags = ["-h127.0.0.1", f"-p{port}", "--unix_socket_directories=", f"--hba_file={path}/hba", "--ssl=on"]
        flags += [f"--ssl_cert_file={path}/server.pem", f"--ssl_key_file={path}/server.pem"]
        flags += [f"--ssl_ca_file={path}/authority.pem"]
        process = subprocess.Popen([programs / "postgres", "-D", f"{path}/data", *flags], **options)
    try:
        deadline = time.monotonic() + PATIENCE
        while subprocess.run([programs / "pg_isready", "-q", "-h127.0.0.1", f"-p{port}"]).returncode:
            assert process.poll() is None and time.monotonic() < deadline, "Postgres did not start"
            time.sleep(0.05)
        yield f"postgresql://postgres:{password}@127.0.0.1:{port}/postgres", folder / "authority.pem"
    finally:
        process.send_signal(signal.SIGQUIT)
        process.wait()
