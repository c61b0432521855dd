"""Processes that start cold together take turns to compile, and the user hears of the wait once."""

import fcntl
import logging
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TextIO

log = logging.getLogger(__name__)

PATIENCE = 180.0  # seconds; the process whose turn it is may have frozen


def take_turn(folders: Iterable[Path], name: str) -> TextIO | None:
    """Wait until no other process is compiling `name`. The turn ends when the file is closed, or on exit."""
    for folder in folders:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            lock, deadline = (folder / f"{name}.lock").open("a"), time.monotonic() + PATIENCE
            while _is_held(lock) and time.monotonic() < deadline:
                time.sleep(0.05)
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


def _is_held(lock: TextIO) -> bool:
    """A filesystem that cannot lock leaves each process to compile for itself."""
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False
