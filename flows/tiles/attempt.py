"""One try at one tile: what its tasks are told, and where they may write."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from secrets import token_hex

from crowdsource_core import __version__
from crowdsource_core.errors import InputError
from crowdsource_core.io.download_cache import DownloadCache
from crowdsource_core.unwise.coadds.astrometry import Offsets
from crowdsource_core.unwise.coadds.staging import StagedEpochs
from crowdsource_core.unwise.grid.frame import TileFrame
from flows.store.recipe import Recipe
from flows.store.run_folder import RunFolder


@dataclass(frozen=True)
class Staged:
    """What staging learnt about a tile, which decides the rest of its graph."""

    frame: TileFrame
    subregions: int
    folder: str = ""
    """Where its files are, within the attempt's scratch folder."""
    epochs: StagedEpochs | None = None


@dataclass(frozen=True)
class Delivered:
    """The tile's table is in place."""

    warnings: tuple[str, ...]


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
        """The name of one of its tasks. Dask groups and colours them by the first word."""
        return f"{step}-{self.tile}-{self.token}"

    def __dask_tokenize__(self) -> str:
        """A short token, which spares Dask from hashing the whole recipe for each task."""
        return self.key("attempt")

    def owns(self, key: str) -> bool:
        return f"{self.key('')}-" in f"{key}-"

    @property
    def scratch(self) -> Path:
        """The folder where all is written first. Once it is discarded, no task of the attempt can deliver."""
        return RunFolder(self.run).staging / f"{self.tile}-{self.token}"

    def begin(self) -> None:
        if self.version != __version__:
            raise InputError(f"worker: other version (crowdsource-survey {__version__}, not {self.version})")
        try:
            self.scratch.mkdir(exist_ok=True)
        except FileNotFoundError:
            raise InputError(f"{self.run}: not visible to a worker (it must be on a shared disk)") from None

    @contextmanager
    def private_folder(self) -> Iterator[Path]:
        """A folder for one task alone. It may run twice at once, if a worker that is cut off goes on."""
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
