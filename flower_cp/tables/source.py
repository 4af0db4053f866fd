"""Open a path or standard input, and unpack it if it is gzipped or zipped."""

import gzip
import io
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import IO, cast

from flower_cp.errors import InputError
from flower_cp.tables.messages import listed, reason

_SPOOL_BYTES = 64 * 2**20
_SPREADSHEET = "this is a spreadsheet workbook; save the sheet as CSV"
_ARCHIVE = "only gzip and zip are unpacked; unpack this archive first"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": _SPREADSHEET,
    b"\x28\xb5\x2f\xfd": _ARCHIVE,
    b"\xfd7zXZ": _ARCHIVE,
    b"7z\xbc\xaf": _ARCHIVE,
    b"BZh91AY": _ARCHIVE,
}


@dataclass(frozen=True)
class Source:
    """An open file.

    Attributes
    ----------
    content : binary file
        The unpacked bytes, seekable.
    suffix : str
        The unpacked file's extension in lower case, or "".
    stored : binary file
        The bytes as stored, whose position shows how far reading has got.
    size : int
        The length of `stored`.
    """

    content: IO[bytes]
    suffix: str
    stored: IO[bytes]
    size: int


@contextmanager
def open_source(source: str | Path, forgiving: bool = False) -> Iterator[Source]:
    """Open `source`, and put its name in front of any error in reading it."""
    name = "standard input" if source == "-" else repr(str(source))
    try:
        with ExitStack() as stack:
            stored = _open_seekable(source, stack)
            size = stored.seek(0, io.SEEK_END)
            stored.seek(0)
            path = PurePath(source)
            # A list starts with a user's item, which may look like any magic number.
            plain = forgiving and path.suffix.lower() == ".txt"
            content, suffix = (
                (stored, ".txt") if plain else _unpack(stored, path, stack)
            )
            yield Source(content, suffix, stored, size)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{name}: no such file; check the path") from None
    except (gzip.BadGzipFile, zipfile.BadZipFile, zlib.error, EOFError):
        raise InputError(
            f"{name}: the archive is damaged or cut short; copy or pack it again"
        ) from None
    except OSError as error:
        raise InputError(
            f"{name}: cannot be read ({reason(error)}); check the path and permissions"
        ) from None


def peek(stream: IO[bytes], size: int) -> bytes:
    """Return the first bytes of an unread stream, leaving it unread."""
    head = stream.read(size)
    stream.seek(0)
    return head


def _open_seekable(source: str | Path, stack: ExitStack) -> IO[bytes]:
    if source == "-":
        stream: IO[bytes] = sys.stdin.buffer
    else:
        path = Path(source).expanduser()
        if path.is_dir():
            raise InputError("this is a directory; name a file inside it")
        stream = stack.enter_context(path.open("rb"))
        if stream.seekable():
            return stream
    # Zip and Parquet keep their index at the end, so a pipe has to be held whole.
    spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOL_BYTES))  # noqa: SIM115
    shutil.copyfileobj(stream, spool)
    return spool


def _unpack(
    stream: IO[bytes], name: PurePath, stack: ExitStack
) -> tuple[IO[bytes], str]:
    magic = peek(stream, 4)
    if magic.startswith(b"\x1f\x8b"):
        unpacked = stack.enter_context(gzip.GzipFile(fileobj=stream, mode="rb"))
        stream = cast(IO[bytes], unpacked)
    elif magic in (b"PK\x03\x04", b"PK\x05\x06"):
        try:
            archive = stack.enter_context(zipfile.ZipFile(stream))
            member = _only_member(archive)
            stream, name = stack.enter_context(archive.open(member)), PurePath(member)
        except RuntimeError:
            raise InputError(
                "the zip file has a password or an unusual compression; unpack it first"
            ) from None
    head = peek(stream, 512)
    for start, message in _UNSUPPORTED.items():
        if head.startswith(start):
            raise InputError(message)
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:257]:
        raise InputError(_ARCHIVE)
    return stream, PurePath(name.name.lower().removesuffix(".gz")).suffix


def _only_member(archive: zipfile.ZipFile) -> str:
    names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError(_SPREADSHEET)
    # macOS adds hidden files beside the one that was packed.
    files = [
        name
        for name in names
        if not name.endswith("/") and not PurePath(name).name.startswith(".")
    ]
    if len(files) != 1:
        raise InputError(
            f"the zip file holds {listed(files) or 'nothing'}; pack exactly one file"
        )
    return files[0]
