"""Reading what a run has made."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from crowdsource_core.errors import InputError, did_you_mean
from crowdsource_core.unwise.grid.tiles import tile_frame
from flows.products.lineage import Lineage
from flows.products.published import PublishedRun
from flows.store.kept_images import read_images
from flows.store.published import LATEST, MANIFEST, Store
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import read_tile

if TYPE_CHECKING:
    from astropy.table import Table


class Run(Lineage):
    """A run folder, open for reading; `open_run` makes one."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._folder = RunFolder(path)
        self.path: Path = self._folder.path
        self.settings: dict[str, Any] = self._folder.plan()["settings"]
        self.bands: tuple[str, ...] = tuple(self.settings.get("bands", ()))
        self.catalog_path: Path = self._folder.catalog
        """The HATS collection, for `lsdb.open_catalog`."""

    def __repr__(self) -> str:
        return f"<Run {self.path}: {len(self.tiles):,} tiles of {', '.join(self.bands)}>"

    @property
    def tiles(self) -> list[str]:
        """The tiles that have a table."""
        return sorted(self._folder.tiles_with_tables())

    def tile(self, tile: str) -> "Table":
        """Every source of a tile, with units and magnitudes."""
        from crowdsource_core.catalog.tables import to_astropy

        return to_astropy(read_tile(self._folder, self._present(tile)))

    def images(self, tile: str) -> dict[str, NDArray]:
        """A tile's `model`, `sky`, `psf` and `psf_centres`, if the run kept them."""
        path = self._folder.images(tile := self._present(tile))
        if not path.exists():
            remedy = self._folder.command("rerun", "--tiles", tile, "--keep-images")
            raise InputError(f"{self.path}: no images were kept for {tile}; {remedy} makes them")
        try:
            return read_images(path)
        except ValueError as error:
            raise InputError(self._folder.describe_damage(path, str(error), "--keep-images")) from None

    def _present(self, tile: str) -> str:
        tile = tile_frame(tile.lower()).tile
        if not self._folder.table(tile).exists():
            raise InputError(f"{self.path}: has no table for {tile}{did_you_mean(tile, self.tiles)}")
        return tile


def open_run(path: str | os.PathLike[str]) -> Run | PublishedRun:
    """Open a run folder for reading, whether it is finished or not; or an address that `publish` wrote to.

    Example:
        >>> open_run("run").tiles[0]
        '1497p015'
    """
    is_published = (
        any((Path(path) / name).is_file() for name in (LATEST, MANIFEST)) and not RunFolder(path).exists()
    )
    return PublishedRun(Store(path)) if is_published or "://" in os.fspath(path) else Run(path)
