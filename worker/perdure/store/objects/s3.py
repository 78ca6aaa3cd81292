"""Objects in an S3 bucket, or in any store that speaks its protocol."""

from __future__ import annotations

import asyncio
import base64
import hashlib
import re
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from perdure.model.errors import InvalidInput, PerdureError, Unavailable
from perdure.model.limits import SLOWEST_LINK
from perdure.store.objects.base import PAGE, Listed, checked_name, checked_prefix, missing, round_trip
from perdure.store.objects.s3_clients import s3_client

_URL = re.compile(r"(?i:s3)://(?P<bucket>[\w.-]{3,255})(?:/(?P<prefix>[^?#]*))?", re.ASCII)
_ATTEMPTS = 3
_CONNECTIONS = 16
_PART, _MOST_PARTS = 8 << 20, 10_000  # S3 takes no more parts, and none but the last under 5 MiB


class S3Store:
    """`s3://bucket/prefix`. The endpoint, region and keys come from the usual AWS settings.

    A request is given up after `patience` seconds, retries included, plus time for its size.
    """

    def __init__(self, url: str, *, patience: float = 30) -> None:
        self._bucket, self._prefix = _parse(url)
        self.url = f"s3://{self._bucket}/{quote(self._prefix)}".rstrip("/")
        self._patience = patience
        self._client: Any = None
        self._opening = asyncio.Lock()
        self._opened = AsyncExitStack()

    async def put(self, name: str, data: bytes) -> None:
        async with self._request(f"write {name} to", size=len(data)) as client:
            await client.put_object(**self._address(name), **await _body(client, data))

    async def get(self, name: str) -> bytes:
        return await self._download(name)

    async def read(self, name: str, offset: int, size: int) -> bytes:
        return await self._download(name, Range=f"bytes={offset}-{offset + size - 1}")

    async def _download(self, name: str, **options: str) -> bytes:
        if (answer := await self._open_object(name, **options)) is None:
            return b""
        async with self._request(f"read {name} from", size=answer.get("ContentLength", 0)), answer["Body"]:
            data: bytes = await answer["Body"].read()
        return data

    async def stream(self, name: str) -> AsyncGenerator[bytes, None]:
        """Like `get`, for an object of any size."""
        body = (await self._open_object(name))["Body"]
        async with body:
            while True:
                async with self._request(f"read {name} from"):
                    chunk = await body.read(_PART)
                if not chunk:
                    return
                yield chunk

    async def upload(self, name: str, path: Path) -> None:
        """Like `put`, for a file of any size. S3 shows the object only once all its parts are there."""
        if (size := path.stat().st_size) <= _PART:
            await self.put(name, path.read_bytes())
            return

        async def parts() -> AsyncIterator[bytes]:
            with path.open("rb") as file:
                while data := file.read(max(_PART, size // _MOST_PARTS + 1)):
                    yield data

        await self._put_parts(name, parts())

    async def put_stream(self, name: str, chunks: AsyncIterator[bytes]) -> None:
        async def parts() -> AsyncIterator[bytes]:
            gathered = bytearray()
            async for chunk in chunks:
                gathered += chunk
                while len(gathered) > _PART:  # some stores want all parts but the last to be of one size
                    yield bytes(gathered[:_PART])
                    del gathered[:_PART]
            yield bytes(gathered)

        await self._put_parts(name, parts())

    async def _put_parts(self, name: str, contents: AsyncIterator[bytes]) -> None:
        action = f"write {name} to"
        async with self._request(action) as client:
            begun = await client.create_multipart_upload(**self._address(name))
        upload, parts = {**self._address(name), "UploadId": begun["UploadId"]}, list[dict[str, Any]]()
        try:
            async for data in contents:
                async with self._request(action, size=len(data)) as client:
                    sent = await client.upload_part(**upload, PartNumber=len(parts) + 1, **await _body(client, data))
                parts.append({"PartNumber": len(parts) + 1, "ETag": sent["ETag"]})
            async with self._request(action, size=_PART) as client:
                await client.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        except BaseException:
            with suppress(Unavailable):
                async with self._request(action) as client:
                    await client.abort_multipart_upload(**upload)
            raise

    async def delete(self, names: Sequence[str]) -> None:
        # One request each: the batch call needs a checksum header that other stores disagree on.
        for start in range(0, len(names), _CONNECTIONS):
            batch = (self._delete(name) for name in names[start : start + _CONNECTIONS])
            for error in await asyncio.gather(*batch, return_exceptions=True):
                if error is not None:
                    raise error

    async def list(self, prefix: str) -> AsyncIterator[Listed]:
        asked = {"Bucket": self._bucket, "Prefix": self._prefix + checked_prefix(prefix), "MaxKeys": PAGE}
        while True:
            async with self._request("list") as client:
                page = await client.list_objects_v2(**asked)
            for item in page.get("Contents", ()):
                if not item["Key"].endswith("/"):  # some stores list their folders
                    yield Listed(item["Key"].removeprefix(self._prefix), item["LastModified"])
            if not page.get("IsTruncated"):
                return
            asked["ContinuationToken"] = page["NextContinuationToken"]

    async def check(self) -> None:
        await round_trip(self)

    async def close(self) -> None:
        async with self._opening:
            self._client = None
            await self._opened.aclose()

    async def _open_object(self, name: str, **options: str) -> Any:
        """None if a `Range` was given that begins past the object's end."""
        async with self._request(f"read {name} from") as client:
            try:
                return await client.get_object(**self._address(name), **options)
            except client.exceptions.NoSuchKey:
                raise missing(self.url, name) from None
            except client.exceptions.ClientError as error:
                if error.response["ResponseMetadata"]["HTTPStatusCode"] != HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                    raise
                return None

    async def _delete(self, name: str) -> None:
        async with self._request(f"delete {name} from") as client:
            try:
                await client.delete_object(**self._address(name))
            except client.exceptions.NoSuchKey:  # AWS answers with success, but not every store does
                return

    def _address(self, name: str) -> dict[str, str]:
        return {"Bucket": self._bucket, "Key": self._prefix + checked_name(name)}

    @asynccontextmanager
    async def _request(self, action: str, size: int = 0) -> AsyncIterator[Any]:
        limit = self._patience + size / SLOWEST_LINK
        try:
            async with asyncio.timeout(limit):
                yield self._client or await self._open()
        except PerdureError:
            raise
        except Exception as error:  # botocore, aiohttp and the socket each raise their own kinds
            cause = str(error).rstrip(".") or f"no answer in {limit:.0f} s"
            raise Unavailable(
                f"Cannot {action} {self.url}: {cause}. "
                "Check that the bucket exists, and AWS_ENDPOINT_URL, the region and the keys."
            ) from error

    async def _open(self) -> Any:
        async with self._opening:
            if self._client is None:
                client = await s3_client(
                    connect_timeout=self._patience / _ATTEMPTS / 2,
                    read_timeout=self._patience / _ATTEMPTS,
                    retries={"mode": "standard", "total_max_attempts": _ATTEMPTS},
                    max_pool_connections=_CONNECTIONS,
                )
                self._client = await self._opened.enter_async_context(client)
            return self._client


async def _body(client: Any, data: bytes) -> dict[str, Any]:
    """A bucket with Object Lock takes no write without a checksum, and MD5 is the one that every store knows."""
    if client.meta.config.request_checksum_calculation == "when_supported":
        return {"Body": data}  # the client adds its own, and some stores refuse two
    digest = (await asyncio.to_thread(hashlib.md5, data, usedforsecurity=False)).digest()
    return {"Body": data, "ContentMD5": base64.b64encode(digest).decode()}


def _parse(url: str) -> tuple[str, str]:
    """The bucket, and a prefix that is empty or ends in a slash."""
    if match := _URL.fullmatch(url):
        parts = [part for part in unquote(match["prefix"] or "").split("/") if part]
        if not {".", ".."} & set(parts):
            return match["bucket"], "".join(f"{part}/" for part in parts)
    shown = "a URL with a user or a query" if "@" in url or "?" in url else repr(url)  # it may hold keys
    raise InvalidInput(
        f"Expected s3://bucket or s3://bucket/prefix, got {shown}. The endpoint and keys go in "
        "AWS_ENDPOINT_URL, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
    )
