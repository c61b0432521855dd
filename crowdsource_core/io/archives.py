"""Files in a tar or zip archive. They are read into memory, so the paths that it names lead nowhere."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from crowdsource_core.errors import InputError

LARGEST_ARCHIVE = 2 * 10**9
"""Bytes, once unpacked."""
MOST_MEMBERS = 10_000
_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}


class _Member(NamedTuple):
    path: str
    size: int
    open: Callable[[], Any] | None
    """None for a folder or a link."""


def member_names(path: Path) -> list[str]:
    """The names of an archive's files, without their folders."""
    with _members(path) as members:
        return [name for name, _ in members]


def read_members(path: Path, is_wanted: Callable[[str], bool]) -> dict[str, bytes]:
    """The content of some of an archive's files, by their names without their folders."""
    found = {}
    with _members(path) as members:
        for name, open_member in members:
            if name in found:
                raise InputError(f"{path}: it holds {name} twice; unpack it, and name one of its folders")
            if is_wanted(name):
                with open_member() as file:
                    found[name] = file.read()
    return found


@contextmanager
def _members(path: Path) -> Iterator[Iterator[tuple[str, Callable[[], Any]]]]:
    try:
        with path.open("rb") as file:
            start = file.peek(2)[:2]
            with _COMPRESSIONS[start](file) if start in _COMPRESSIONS else file as stream:
                yield _within_limits(path, _of_zip(stream) if start == b"PK" else _of_tar(path, stream))
    except PermissionError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (
        OSError,
        EOFError,
        RuntimeError,  # a zip with a password, or an unknown compression
        tarfile.TarError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise InputError(f"{path}: a damaged archive ({error}); download it again") from None


def _within_limits(path: Path, members: Iterator[_Member]) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Pass on an archive's members, and refuse any that is too large before it is unpacked."""
    total = 0
    for count, member in enumerate(members, 1):
        if (total := total + member.size) > LARGEST_ARCHIVE or count > MOST_MEMBERS:
            limit = f"{LARGEST_ARCHIVE // 10**9} GB unpacked, in {MOST_MEMBERS:,} files"
            raise InputError(f"{path}: too large (the limit is {limit}); unpack it, and name its folder")
        if member.open:
            yield re.split(r"[/\\]", member.path)[-1], member.open


def _of_zip(stream: IO[bytes]) -> Iterator[_Member]:
    with zipfile.ZipFile(stream) as archive:
        for each in archive.infolist():
            yield _Member(each.filename, each.file_size, partial(archive.open, each))


def _of_tar(path: Path, stream: IO[bytes]) -> Iterator[_Member]:
    if stream.read(tarfile.BLOCKSIZE)[257:262] not in (b"ustar", bytes(5)):
        raise InputError(f"{path}: neither a folder nor a tar or zip archive")
    stream.seek(0)
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        for each in archive:
            yield _Member(each.name, each.size, partial(archive.extractfile, each) if each.isfile() else None)
        # tarfile takes a damaged or absent header for the end.
        if stream.tell() != archive.offset + tarfile.BLOCKSIZE or any(stream.read(2**16)):
            raise tarfile.ReadError("it breaks off")
