"""Whether a run's tables and catalog are as they were written.

Reading all of the sky takes too long for each `status`. So a verdict is kept, and stands until the system
records a change to the file. Damage that leaves no such trace is found by the checksums of the next read.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from crowdsource_core.io.checksums import verify_parquet
from flows.store.files import read_json


class IntegrityRecords:
    """A folder with a small record for each thing that was checked. Losing it only costs time."""

    def __init__(self, folder: Path, read_only: bool = False) -> None:
        self._folder, self._read_only = folder, read_only

    def damage(self, name: str, files: Iterable[Path], verify: Callable[[], None]) -> str:
        """What is wrong with some files, or nothing. `verify` reads them, and raises a ValueError."""
        state = state_of(files)
        record = self.read(name, state=str, damage=str)
        if record and record["state"] == state:
            return record["damage"]
        try:
            verify()
        except ValueError as error:
            return self._keep(name, state, str(error))
        return self._keep(name, state, "")

    def damage_of_parquet(self, path: Path) -> str:
        return self.damage(self._name(path), [path], partial(verify_parquet, path))

    def record(self, name: str, files: Iterable[Path], damage: str = "") -> None:
        """Keep what a writer or a reader of the files has just learnt."""
        self._keep(name, state_of(files), damage)

    def record_parquet(self, path: Path, damage: str = "") -> None:
        self.record(self._name(path), [path], damage)

    def _name(self, path: Path) -> str:
        return f"{path.parent.parent.name}-{path.stem}"

    def read(self, name: str, **kinds: type) -> dict[str, Any] | None:
        return read_json(self._folder / name, **kinds)

    def keep(self, name: str, record: dict[str, Any]) -> None:
        with suppress(OSError):  # the run may be another user's; and a torn record is no record
            if not self._read_only:
                self._folder.mkdir(exist_ok=True)
                (self._folder / name).write_text(json.dumps(record))

    def _keep(self, name: str, state: str, damage: str) -> str:
        self.keep(name, {"state": state, "damage": damage})
        return damage


def state_of(files: Iterable[Path | str]) -> str:
    """A token that changes with any of the files. Unlike mtime, their ctime cannot be set back."""
    digest = hashlib.sha256()
    for file in files:
        with suppress(FileNotFoundError, NotADirectoryError):
            status, name = os.stat(file), os.fspath(file).rpartition("/")[2]  # noqa: PTH116 (pathlib is slow)
            digest.update(os.fsencode(f"{name} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns};"))
    return digest.hexdigest()
