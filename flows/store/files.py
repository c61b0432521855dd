"""Reading and writing JSON, and replacing and locking folders."""

import ctypes
import errno
import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from crowdsource_core.errors import InputError
from crowdsource_core.io.atomic import written_atomically

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


class Busy(InputError):
    """Another process holds a folder."""


def write_json(path: Path, content: Any) -> None:
    with written_atomically(path) as partial:
        partial.write_text(json.dumps(content, indent=1) + "\n")


def read_json(path: Path, **kinds: type) -> dict[str, Any] | None:
    """A record whose keys have these types; None if it is absent or damaged."""
    try:
        record = json.loads(path.read_bytes())
        return record if all(isinstance(record[key], kind) for key, kind in kinds.items()) else None
    except (FileNotFoundError, NotADirectoryError, ValueError, LookupError, TypeError):
        return None


def link_or_copy(old: Path | str, new: Path | str) -> None:
    """Give a file a second name, or else a copy that appears whole. Our files are replaced, never edited."""
    Path(new).parent.mkdir(parents=True, exist_ok=True)
    Path(new).unlink(missing_ok=True)  # a task may run twice
    try:
        os.link(old, new, follow_symlinks=False)
    except OSError:  # not every filesystem has hard links
        with written_atomically(Path(new)) as partial:
            shutil.copy2(old, partial)


def replace_folder(new: Path, target: Path) -> None:
    """Put a folder in another's place. The caller removes whatever is then left at `new`.

    Linux exchanges them in one step. A filesystem that cannot, such as NFS, takes two renames, and
    `restore_folder` mends an interruption between those.
    """
    try:
        new.rename(target)
        return
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
    if not _exchange(new, target):
        target.rename(_set_aside(target))
        try:
            new.rename(target)
        finally:
            restore_folder(target)


def restore_folder(target: Path) -> None:
    if target.exists():
        shutil.rmtree(_set_aside(target), ignore_errors=True)
    elif _set_aside(target).exists():
        _set_aside(target).rename(target)


def _set_aside(folder: Path) -> Path:
    """The name under which a folder waits to be replaced. It is hidden, so no copy of a user's has it."""
    return folder.with_name(f".{folder.name}.replaced")


def _exchange(first: Path, second: Path) -> bool:
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    return (
        rename is not None
        and rename(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0
    )


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder against other processes. The system lets go if this one dies."""
    from filelock import FileLock, Timeout

    try:
        # `is_locked` holds it for an instant.
        lock = FileLock(folder / ".lock", thread_local=False, preserve_lock_file=True).acquire(timeout=0.5)
    except Timeout:
        raise Busy(f"{folder}: in use by another run") from None
    except OSError as error:
        if error.filename:
            raise
        raise InputError(f"{folder}: the filesystem cannot lock files ({error.strerror})") from None
    with lock:
        yield


def is_locked(folder: Path) -> bool:
    """Whether a process holds a folder. It may be another user's, so `filelock`, which writes, cannot ask."""
    try:
        with (folder / ".lock").open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
