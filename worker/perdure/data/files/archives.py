"""Taking a file out of gzip or zip."""

from __future__ import annotations

import gzip
import zlib
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO
from zipfile import BadZipFile, ZipFile, ZipInfo

from perdure.data.files.options import Options
from perdure.data.files.workbook import is_workbook
from perdure.model.limits import MIB, format_size

# An archive may always unpack to the first, and beyond that to so many times its own size.
_ALWAYS, _RATIO = 1024 * MIB, 200
_OTHER_WORKBOOKS = {"xl/workbook.bin": "an xlsb workbook", "META-INF/manifest.xml": "an OpenDocument file"}


def gunzip(path: Path, plain: Path, options: Options) -> Path:
    try:
        with gzip.open(path) as source:
            return _unpack(source, path, plain, options)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise options.fault(None, f"its gzip is cut short or damaged: {error}.") from None


def unzip(path: Path, plain: Path, options: Options) -> tuple[Path, str] | None:
    """The file in it, and that file's name. None for a workbook, which is a zip too."""
    try:
        with ZipFile(path) as archive:
            if is_workbook(archive):
                _check_size(sum(part.file_size for part in archive.infolist()), path, options)
                return None
            member = _member(archive, options)
            _check_size(member.file_size, path, options)
            if member.flag_bits & 1:
                raise options.fault(None, "its zip has a password. Pack it without one.")
            with archive.open(member) as source:
                return _unpack(source, path, plain, options), member.filename
    except (BadZipFile, EOFError, NotImplementedError, zlib.error) as error:
        raise options.fault(None, f"it is a zip or an xlsx workbook that is cut short or damaged: {error}.") from None


def _member(archive: ZipFile, options: Options) -> ZipInfo:
    for part, what in _OTHER_WORKBOOKS.items():
        if part in archive.namelist():
            raise options.fault(None, f"it is {what}. Save it as xlsx or CSV.")
    files = {
        member.filename: member
        for member in archive.infolist()
        # macOS adds hidden files of its own.
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    }
    if options.member in files:
        return files[options.member]
    if options.member is None and len(files) == 1:
        return next(iter(files.values()))
    raise options.fault(None, f"say which `member` of the zip to read: {', '.join(list(files)[:20]) or 'it has none'}.")


def _unpack(source: IO[bytes] | BufferedIOBase, packed: Path, plain: Path, options: Options) -> Path:
    with plain.open("wb") as target:
        while block := source.read(MIB):
            _check_size(target.tell() + len(block), packed, options)
            target.write(block)
    return plain


def _check_size(size: int, packed: Path, options: Options) -> None:
    if size > _ALWAYS and size > _RATIO * packed.stat().st_size:
        raise options.fault(
            None,
            f"it unpacks to more than the limit of {format_size(_ALWAYS)} and {_RATIO} times its own size. "
            "Unpack it first.",
        )
