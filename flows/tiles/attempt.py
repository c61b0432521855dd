"""One try at one tile: what its tasks are told, and where they may write."""

import errno
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from secrets import token_hex

from crowdsource_core import __version__
from crowdsource_core.errors import InputError
from crowdsource_core.io.download_cache import DownloadCache
from crowdsource_core.unwise.coadds.astrometry import Offsets
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder, discard


@dataclass(frozen=True)
class Attempt:
    """Its token keeps its tasks and files apart from those of any other."""

    tile: str
    token: str
    recipe: Recipe
    run: Path
    version: str = __version__
    keep_images: bool = False
    astrometry: Offsets | None = None
    cache: DownloadCache | None = None
    spell: str = ""
    """Shared by the attempts that start between two outages."""
    artificial_stars: bool = False
    keep_table: bool = False
    """The tile is done, and only its artificial stars are wanted."""

    def key(self, step: str) -> str:
        """Dask groups and colours tasks by the first word."""
        return f"{step}-{self.tile}-{self.token}"

    def __dask_tokenize__(self) -> str:
        """Spares the driver from hashing the whole recipe for each task."""
        return self.key("attempt")

    def owns(self, key: str) -> bool:
        return f"{self.key('')}-" in f"{key}-"

    @property
    def scratch(self) -> Path:
        """Everything is written here first, so once it is discarded no task of the attempt can deliver."""
        return RunFolder(self.run).staging / f"{self.tile}-{self.token}"

    def begin(self) -> None:
        if self.version != __version__:
            raise InputError(f"worker: other version (crowdsource-survey {__version__}, not {self.version})")
        try:
            self.scratch.mkdir(exist_ok=True)
        except FileNotFoundError:
            raise InputError(f"{self.run}: not visible to a worker (it must be on a shared disk)") from None

    def retire(self) -> None:
        """End the attempt, but leave the removal of its files to `make_room` of a later one."""
        try:
            self._spent.mkdir(exist_ok=True)
            self.scratch.rename(self._spent / self.scratch.name)
        except OSError:
            discard(self.scratch)

    def make_room(self) -> None:
        """Remove one retired folder. A virtual machine fills memory quicker if it has just been freed."""
        for folder in self._spent.glob("*"):
            with suppress(OSError):  # another worker took it first
                shutil.rmtree(folder.rename(self.scratch / token_hex(4)), ignore_errors=True)
                return

    @property
    def _spent(self) -> Path:
        return RunFolder(self.run).staging / "spent"

    @contextmanager
    def private_folder(self) -> Iterator[Path]:
        """A task may run twice at once: a worker that is cut off goes on, while another gets its work."""
        folder = self.scratch / token_hex(4)
        folder.mkdir()
        (mark := folder / ".begun").touch()
        try:
            yield folder
        except Exception as error:
            if mark.exists():
                raise
            # Zarr makes its folders anew, so a writer that has lost them can fail in many ways.
            raise FileNotFoundError(errno.ENOENT, "cleared by another worker", str(folder)) from error
