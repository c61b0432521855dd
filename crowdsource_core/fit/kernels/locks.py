"""Processes that start cold together take turns to compile, and the user hears of the wait once."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)

PATIENCE = 180.0  # seconds; the process that holds a lock may have frozen


def lock_kernel(folders: Iterable[Path], name: str) -> Any:
    """Wait until no other process is compiling `name`, and return the lock; or None if there can be none."""
    from filelock import FileLock, Timeout  # only a cold start needs it

    for folder in folders:
        with suppress(OSError):
            try:
                (lock := FileLock(folder / f"{name}.lock", preserve_lock_file=True)).acquire(PATIENCE)
            except Timeout:
                return None
            return lock
    return None


def tell_once(folders: Iterable[Path], build: str) -> None:
    for folder in folders:
        try:
            (folder / f"{build}.told").touch(exist_ok=False)
        except FileExistsError:
            return
        except OSError:
            continue
        log.warning("Compiling the fit for this processor: a minute or two, and only this once")
        return
