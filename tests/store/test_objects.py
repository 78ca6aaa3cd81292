import asyncio
import base64
import errno
import hashlib
import importlib.metadata
import os
import re
import stat
import subprocess
import sys
import threading

import pytest

from perdure.model.errors import Damaged, InvalidInput, Unavailable
from perdure.store.objects.folder import FolderStore
from perdure.store.objects.s3 import S3Store
from tests.support.waiting import until
from tests.support.web import Answer, Web

NAME = "0b9f6c1e-5a53-4d0c-9a57-3f1f2f6f8e11/3-ab12cd.log"


@pytest.fixture(params=["aioboto3", "boto3"])
def library(request, monkeypatch):
    if request.param == "boto3":
        monkeypatch.setitem(sys.modules, "aioboto3", None)  # as if it were not installed
    return request.param


@pytest.fixture
async def open_s3(s3_url, library):
    stores = []

    def open_store(url=s3_url, **options):
        stores.append(S3Store(url, **options))
        return stores[-1]

    yield open_store
    for store in stores:
        await store.close()


@pytest.fixture(params=["folder", "aioboto3", "boto3"])
async def store(request, tmp_path, monkeypatch):
    if request.param == "folder":
        yield FolderStore(f"file://{tmp_path}/my objects")
        return
    if request.param == "boto3":
        monkeypatch.setitem(sys.modules, "aioboto3", None)
    yield (store := S3Store(request.getfixturevalue("s3_url") + "/my objects"))
    await store.close()


def operations(store):
    return [store.put(NAME, b"log"), store.get(NAME), store.delete([NAME]), store.check()]


async def assert_all_unavailable(store, cause):
    for outcome in await asyncio.gather(*operations(store), return_exceptions=True):
        assert isinstance(outcome, Unavailable)
        assert store.url in str(outcome)
        assert cause in str(outcome)


@pytest.mark.parametrize("size", [0, 100, 9_000_000])
async def test_an_object_comes_back_from_a_store_reopened_by_its_url(store, size):
    data = os.urandom(size)
    await store.put(NAME, data)

    reopened = type(store)(store.url)
    assert reopened.url == store.url
    assert await reopened.get(NAME) == data
    await reopened.close()


async def test_a_put_can_be_repeated(store):
    await asyncio.gather(*(store.put(NAME, b"log") for _ in range(8)))
    assert await store.get(NAME) == b"log"


async def test_a_missing_object_is_damage_that_names_the_store_and_the_object(store):
    await store.check()
    with pytest.raises(Damaged) as raised:
        await store.get(NAME)
    assert store.url in str(raised.value)
    assert NAME in str(raised.value)


async def test_delete_removes_only_what_it_names_and_can_be_repeated(store):
    names = [f"run/{number}.log" for number in range(40)]
    await asyncio.gather(*(store.put(name, b"log") for name in names))

    for doomed in (names[1:], names[1:], ["never/written"], []):
        await store.delete(doomed)

    kept, *gone = await asyncio.gather(*map(store.get, names), return_exceptions=True)
    assert kept == b"log"
    assert all(isinstance(outcome, Damaged) for outcome in gone)


@pytest.mark.parametrize("name", ["", "../up", "/rooted", "run//log", "run/../../up", "nul\0"])
async def test_a_name_cannot_lead_out_of_its_store(store, name):
    for operation in (store.put(name, b""), store.get(name), store.delete([name])):
        with pytest.raises(InvalidInput):
            await operation


async def test_a_folder_keeps_nothing_of_checks_and_deleted_runs(tmp_path):
    store = FolderStore(tmp_path.as_uri())
    await store.check()
    await store.put(NAME, b"log")
    await store.delete([NAME])
    assert list(tmp_path.iterdir()) == []


async def test_a_put_survives_the_deletion_of_its_last_neighbour(tmp_path):
    store = FolderStore(tmp_path.as_uri())
    for number in range(100):
        await asyncio.gather(store.put(f"run/{number}", b"log"), store.delete([f"run/{number - 1}"]))
    assert [path.name for path in (tmp_path / "run").iterdir()] == ["99"]


async def test_a_file_is_synced_before_it_is_named_and_its_folders_after(tmp_path, monkeypatch):
    synced = []

    def record(fd):
        assert threading.current_thread() is not threading.main_thread()
        found = os.fstat(fd)
        synced.append(("file" if stat.S_ISREG(found.st_mode) else found.st_ino, (tmp_path / NAME).exists()))

    monkeypatch.setattr(os, "fsync", record)
    await FolderStore(tmp_path.as_uri()).put(NAME, b"log")

    folders = [(tmp_path / NAME).parent, tmp_path]
    assert synced == [("file", False), *((folder.stat().st_ino, True) for folder in folders)]


async def test_a_full_disk_is_unavailable_and_leaves_no_part_of_the_object(tmp_path, monkeypatch):
    def full(fd):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(Unavailable, match="No space left"):
        await FolderStore(tmp_path.as_uri()).put(NAME, b"log")
    assert not any(path.is_file() for path in tmp_path.rglob("*"))


async def test_a_folder_that_is_not_there_is_unavailable_and_not_damaged(tmp_path):
    with pytest.raises(Unavailable, match="mounted"):
        await FolderStore(f"file://{tmp_path}/unmounted").get(NAME)


async def test_a_file_in_the_folders_place_is_unavailable(tmp_path):
    (tmp_path / "file").touch()
    await assert_all_unavailable(FolderStore(f"file://{tmp_path}/file"), "Errno")


def test_every_spelling_of_a_folder_gives_one_absolute_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spellings = [
        "./a b#1",
        "./a%20b%231/",
        f"../{tmp_path.name}/a b#1",
        f"{tmp_path}//a b#1",
        f"/{tmp_path}/a b#1",
        f"localhost{tmp_path}/a b#1",
    ]
    assert {FolderStore(f"file://{path}").url for path in spellings} == {(tmp_path / "a b#1").as_uri()}


@pytest.mark.parametrize("url", ["", "/var/x", "file://", "file:/x", "file://data/x", "file:///%00", "s3://x/y"])
def test_a_malformed_folder_url_is_refused(url):
    with pytest.raises(InvalidInput, match="file:///absolute/path"):
        FolderStore(url)


def test_every_spelling_of_a_bucket_gives_one_url():
    assert S3Store("s3://logs").url == S3Store("S3://logs/").url == "s3://logs"
    assert S3Store("s3://logs//a b/").url == S3Store("s3://logs/a%20b").url == "s3://logs/a%20b"


@pytest.mark.parametrize(
    "url",
    ["", "s3://", "s3:///x", "s3://a b", "s3://logs/../x", "s3://me:hunter2@logs", "s3://logs/x?key=hunter2"],
)
def test_a_malformed_s3_url_is_refused_without_repeating_its_keys(url):
    with pytest.raises(InvalidInput, match="s3://bucket/prefix") as raised:
        S3Store(url)
    assert "hunter2" not in str(raised.value)


def test_naming_an_s3_store_imports_no_aws_library():
    code = (
        "import sys; from perdure.store.objects.s3 import S3Store; S3Store('s3://logs'); "
        "assert not {'aioboto3', 'botocore', 'aiohttp'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


async def test_objects_lie_under_the_prefix_and_a_check_leaves_none(s3, open_s3):
    store = open_s3()
    await store.check()
    await store.put(NAME, b"log")
    assert s3.names(store.url) == [NAME]


async def test_wrong_keys_are_unavailable(open_s3, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    await assert_all_unavailable(open_s3(), "SignatureDoesNotMatch")


async def test_keys_that_were_missing_are_looked_for_again(open_s3, monkeypatch):
    store = open_s3()
    with monkeypatch.context() as without_keys:
        without_keys.delenv("AWS_ACCESS_KEY_ID")
        without_keys.delenv("AWS_SECRET_ACCESS_KEY")
        await assert_all_unavailable(store, "credentials")
    await store.check()


async def test_a_missing_bucket_is_unavailable_and_not_damaged(open_s3):
    await assert_all_unavailable(open_s3("s3://no-such-bucket/x"), "NoSuchBucket")


async def test_s3_is_unavailable_during_an_outage_and_works_after_it(s3, open_s3):
    store = open_s3()
    await store.put(NAME, b"log")
    with s3.unreachable():
        await assert_all_unavailable(store, "Cannot")
    assert await store.get(NAME) == b"log"


async def test_an_s3_that_never_answers_is_given_up_on(s3, open_s3):
    with s3.unreachable(silent=True):
        await assert_all_unavailable(open_s3(patience=1), "Cannot")


async def test_the_library_that_is_installed_is_the_one_used(open_s3, library, web):
    web.on("/logs/name", b"")
    await open_s3("s3://logs").put("name", b"log")
    assert ("aiobotocore" in web.requests[0].headers["User-Agent"]) == (library == "aioboto3")


async def test_an_aioboto3_that_boto3_has_outgrown_is_passed_over(open_s3, web, monkeypatch):
    monkeypatch.setattr(importlib.metadata, "version", lambda name: "1.1000.0")
    web.on("/logs/name", b"")
    await open_s3("s3://logs").put("name", b"log")
    assert "aiobotocore" not in web.requests[0].headers["User-Agent"]


@pytest.mark.parametrize("checksums", [None, "when_supported"])
async def test_a_file_goes_up_in_parts_and_comes_down_in_chunks(open_s3, tmp_path, monkeypatch, checksums):
    if checksums:
        monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", checksums)
    store = open_s3()
    (tmp_path / "file").write_bytes(data := os.urandom(9_000_000))
    await store.upload(NAME, tmp_path / "file")
    assert b"".join([chunk async for chunk in store.stream(NAME)]) == data
    assert [found.name async for found in store.list("")] == [NAME]


async def test_a_bucket_with_object_lock_can_be_written(s3, open_s3):
    store = open_s3(s3.locked_url())
    await store.check()
    await store.put(NAME, b"log")
    assert await store.get(NAME) == b"log"


@pytest.fixture
def web(s3_url, monkeypatch):
    """In the S3 server's place, to show what is sent. That server does not insist on a checksum as AWS does."""
    with Web() as web:
        monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)
        yield web


def checksums_of(asked):
    return {name.lower(): value for name, value in asked.headers.items() if re.search("(?i)md5|z-checksum-", name)}


async def test_every_write_has_the_checksum_that_object_lock_needs_and_no_other(open_s3, web, tmp_path):
    begun = b"<InitiateMultipartUploadResult><UploadId>1</UploadId></InitiateMultipartUploadResult>"
    web.on("/logs/name", Answer(begun, headers={"ETag": '"tag"'}))
    (tmp_path / "file").write_bytes(bytes(9_000_000))
    store = open_s3("s3://logs")
    await store.put("name", b"log")
    await store.upload("name", tmp_path / "file")

    writes = [asked for asked in web.requests if asked.method == "PUT"]
    assert len(writes) == 3
    for asked in writes:
        assert checksums_of(asked) == {"content-md5": base64.b64encode(hashlib.md5(asked.body).digest()).decode()}


@pytest.mark.parametrize("where", ["variable", "profile"])
async def test_the_users_choice_of_checksums_stands(open_s3, web, monkeypatch, tmp_path, where):
    if where == "variable":
        monkeypatch.setenv("AWS_REQUEST_CHECKSUM_CALCULATION", "WHEN_SUPPORTED")
    else:
        (tmp_path / "config").write_text("[default]\nrequest_checksum_calculation = when_supported\n")
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    web.on("/logs/name", b"")
    await open_s3("s3://logs").put("name", b"log")
    assert list(checksums_of(web.requests[0])) == ["x-amz-checksum-crc32"]


async def test_a_write_that_was_cancelled_is_not_tried_again(open_s3, web):
    cancelled = threading.Event()
    web.on("/logs/name", lambda _: cancelled.wait() and Answer(status=503))
    store = open_s3("s3://logs")
    writing = asyncio.create_task(store.put("name", b"log"))
    await until(lambda: web.requests)
    writing.cancel()
    await asyncio.wait([writing])
    cancelled.set()
    await store.close()
    await until(lambda: not any(thread.name.startswith("perdure-s3") for thread in threading.enumerate()))
    assert len(web.requests) == 1


async def test_an_object_is_written_and_read_in_chunks(store):
    data = os.urandom(9_000_000)

    async def chunks():
        for start in range(0, len(data), 700_000):
            yield data[start : start + 700_000]

    await store.put_stream(NAME, chunks())
    assert [found.name async for found in store.list("")] == [NAME]
    assert await store.get(NAME) == data
    for offset in (0, 8_999_000, 9_000_000):
        assert await store.read(NAME, offset, 5000) == data[offset : offset + 5000]
