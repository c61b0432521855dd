"""Files that appear whole or not at all."""

import fcntl
import os
import re
import secrets
import socket
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from crowdsource_core.errors import writing

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_PARTIAL = re.compile(r"\.(?P<name>.+)\.(?:(?P<host>[0-9a-f]{8})-)?[0-9a-f]{8}\.partial")
_ABANDONED_SECONDS = 3600


@contextmanager
def written_atomically(path: Path) -> Iterator[Path]:
    """A hidden path to write to. It becomes `path` if the block succeeds, and is removed otherwise."""
    _sweep_once(path.parent.absolute(), int(time.monotonic()))
    partial = path.with_name(f".{path.name[:60]}.{_HOST}-{secrets.token_hex(4)}.partial")
    try:
        with writing(partial, shown=path), partial.open("xb") as file:
            with suppress(OSError):  # not every filesystem locks
                fcntl.flock(file, fcntl.LOCK_EX)
            yield partial
            os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def sweep(folder: Path) -> None:
    """Remove the partial files that killed processes left in a folder.

    A writer holds a lock. Some network disks keep locks to one machine, so another's file must be old too.
    """
    for path in folder.glob(".*.partial"):
        if found := _PARTIAL.fullmatch(path.name):
            with suppress(OSError), path.open("r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if found["host"] in (_HOST, None) or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()


@lru_cache(maxsize=256)
def _sweep_once(folder: Path, second: int) -> None:
    """Sweep a folder at most once a second, since an export writes thousands of files to one."""
    sweep(folder)
