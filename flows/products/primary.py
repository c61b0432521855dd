"""Which rows of a tile the merged catalog keeps, for products that are written tile by tile."""

from functools import cache
from pathlib import Path

import pyarrow as pa

from crowdsource_core.unwise.grid.tiles import tiles_around
from flows.merge.seams import overruled, reconcile, take_census
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import read_tile


class Seams:
    """Settles the boundaries of the tiles that are asked for as the merge does, in a `scratch` folder."""

    def __init__(self, folder: RunFolder, scratch: Path) -> None:
        self._folder, self._scratch = folder, scratch
        self._survey = cache(lambda tile: bool(take_census(folder.path, scratch, [tile])))

    def overruled_rows(self, tile: str) -> list[int]:
        for each in (tile, *tiles_around(tile)):
            if self._folder.table(each).exists():
                self._survey(each)
        rulings = reconcile(self._scratch, [tile])
        return rulings[tile].rows.tolist() if rulings else []

    def table(self, tile: str) -> pa.Table:
        """The tile's table, in which `primary` marks those rows."""
        return overruled(read_tile(self._folder, tile), self.overruled_rows(tile))
