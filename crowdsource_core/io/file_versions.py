"""What a file was when it was read, so that a later change to it can be noticed."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, TypeVar

T = TypeVar("T")


class Version(NamedTuple):
    size: int | None
    stamp: str
    """Its dates, or its ETag; empty if a server gives neither."""
    sha256: str = ""


_record: ContextVar[dict[str, Version] | None] = ContextVar("files_read", default=None)


@contextmanager
def recording() -> Iterator[dict[str, Version]]:
    """Gives the version of each file that `read_recorded` reads within the block, by its location."""
    files: dict[str, Version] = {}
    token = _record.set(files)
    try:
        yield files
    finally:
        _record.reset(token)


def is_recording() -> bool:
    return _record.get() is not None


def read_recorded(location: str, decode: Callable[[bytes], T]) -> T:
    def read(content: bytes) -> tuple[T, int, str]:
        return decode(content), len(content), hashlib.sha256(content).hexdigest()

    if "://" in location:
        from .remote import download

        decoded, size, digest = download(location, read)
        stamp = version_of(location).stamp  # only now, since most of a search's requests find nothing
    else:
        stamp = version_of(location).stamp
        decoded, size, digest = read(Path(location).read_bytes())
    if (files := _record.get()) is not None:
        files[location] = Version(size, stamp, digest)
    return decoded


def version_of(location: str) -> Version:
    """The size and stamp of a file, which is not read. Unlike its mtime, its ctime cannot be set back."""
    if "://" in location:
        from .remote import describe

        return Version(*describe(location))
    status = Path(location).stat()
    return Version(status.st_size, f"{status.st_mtime_ns} {status.st_ctime_ns}")


def digest_of(location: str) -> str:
    if "://" in location:
        from .remote import download

        return download(location, lambda content: hashlib.sha256(content).hexdigest())
    with Path(location).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
