"""A folder of downloaded files, within a limit on its size, that many processes and machines may share.

fsspec's caches have no such limit, and those that do keep an SQLite index, which network disks spoil.
"""

import hashlib
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .atomic import sweep, written_atomically

_ENDING = ".download"
_SPARE = 0.1  # the share of the limit that is freed at a time, because listing the folder is slow
_LOCK_SECONDS = 10
_full: set["DownloadCache"] = set()


@dataclass(frozen=True)
class DownloadCache:
    """A fault of the cache only ever costs a download.

    Files used after `since`, a Unix time, are not evicted. Otherwise a survey larger than the cache would
    push out each file before its next turn, and never find one.
    """

    folder: Path
    limit: int
    since: float

    def read(self, key: str) -> bytes | None:
        try:
            content = self._file(key).read_bytes()
        except OSError:
            return None
        with suppress(OSError):  # it may be another user's
            os.utime(self._file(key))
        return content

    def keep(self, key: str, content: bytes) -> None:
        if self in _full or len(content) > self.limit:
            return
        from filelock import FileLock

        file, tally = self._file(key), self.folder / ".bytes"
        with suppress(OSError), FileLock(self.folder / ".lock", _LOCK_SECONDS, preserve_lock_file=True):
            try:
                used = int(tally.read_text())
            except (FileNotFoundError, ValueError):
                used = self.limit
            if used + len(content) > self.limit:
                used = self._evict(len(content))
            if used + len(content) > self.limit:
                tally.write_text(str(used))
                _full.add(self)
                return
            tally.write_text(str(used + len(content)))  # first, so that a crash leaves it too high
            file.parent.mkdir(exist_ok=True)
            with written_atomically(file) as partial:
                partial.write_bytes(content)

    def _file(self, key: str) -> Path:
        name = hashlib.sha256(key.encode()).hexdigest()
        return self.folder / name[:2] / f"{name}{_ENDING}"

    def _evict(self, wanted: int) -> int:
        """Make room by removing the files that were used longest ago. Returns the bytes that remain."""
        for part in self.folder.glob("??"):
            sweep(part)
        files = [(file.stat(), file) for file in self.folder.glob(f"??/{'?' * 64}{_ENDING}")]
        used = sum(status.st_size for status, _ in files)
        if used + wanted > self.limit:
            for status, file in sorted(files, key=lambda each: each[0].st_mtime):
                if status.st_mtime >= self.since or used + wanted <= (1 - _SPARE) * self.limit:
                    break
                file.unlink()
                used -= status.st_size
        return used
