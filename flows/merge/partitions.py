"""Dividing the sky into HEALPix partitions, and finding the tiles that each must read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from crowdsource_core.errors import InputError
from flows.errors import one_line
from flows.run_folder import RunFolder

INDEX_ORDER = 29
CELL_ORDER = 8  # 0.05 square degrees, which hold far fewer rows than a partition even in the bulge

# A tile, the cells in which it has primary rows, and how many in each.
Census = tuple[str, NDArray[np.int64], NDArray[np.int64]]


@dataclass(frozen=True)
class Partition:
    """A pixel of the catalog. One with no rows of its own may still have a margin."""

    order: int
    pixel: int
    tiles: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"{self.order}-{self.pixel}"

    def file(self, catalog: Path) -> Path:
        directory = self.pixel // 10_000 * 10_000
        return catalog / f"dataset/Norder={self.order}/Dir={directory}/Npix={self.pixel}.parquet"


def take_census(run: Path, tiles: Sequence[str]) -> list[Census]:
    folder, census = RunFolder(run), []
    for tile in tiles:
        table = read_table(folder, tile, ["ra", "dec", "primary"])
        cells = coarsen(spatial_index(table), CELL_ORDER)[table["primary"].to_numpy()]
        census.append((tile, *np.unique(cells, return_counts=True)))
    return census


def count_rows(batches: Sequence[list[Census]]) -> NDArray[np.int64]:
    """The primary rows in every cell of the sky."""
    rows = np.zeros(12 * 4**CELL_ORDER, np.int64)
    for batch in batches:
        for _, cells, counts in batch:
            rows[cells] += counts
    return rows


def plan_partitions(batches: Sequence[list[Census]], max_rows: int) -> list[Partition]:
    tiles, tile_cells, _ = zip(*(census for batch in batches for census in batch), strict=True)
    cells = np.concatenate(tile_cells)
    by_cell = np.argsort(cells)
    owners = np.repeat(np.arange(len(tiles)), [len(each) for each in tile_cells])[by_cell]
    first = np.searchsorted(cells[by_cell], np.arange(12 * 4**CELL_ORDER + 1))

    rows, partitions = count_rows(batches), []
    for order, pixel in (leaf for face in range(12) for leaf in _split(rows, 0, face, max_rows)):
        inside = _cells_of(order, pixel)
        rim = border(order, pixel, CELL_ORDER)
        nearby = [
            owners[first[inside.start] : first[inside.stop]],
            *(owners[first[c] : first[c + 1]] for c in rim),
        ]
        if needed := sorted(tiles[number] for number in np.unique(np.concatenate(nearby))):
            partitions.append(Partition(order, pixel, tuple(needed)))
    return partitions


def read_table(folder: RunFolder, tile: str, columns: list[str] | None = None) -> pa.Table:
    try:
        with pq.ParquetFile(folder.table(tile)) as file:
            return file.read(columns, use_threads=False).replace_schema_metadata()
    except (pa.ArrowInvalid, OSError) as error:
        if getattr(error, "errno", None):
            raise
        remedy = f"`crowdsource rerun --tiles {tile}` makes it again"
        raise InputError(f"{folder.table(tile)}: damaged ({one_line(error)}); {remedy}") from None


def spatial_index(table: pa.Table) -> NDArray[np.int64]:
    from astropy.coordinates import Latitude, Longitude
    from cdshealpix import lonlat_to_healpix

    ra, dec = Longitude(table["ra"].to_numpy(), "deg"), Latitude(table["dec"].to_numpy(), "deg")
    return lonlat_to_healpix(ra, dec, INDEX_ORDER, num_threads=1).astype(np.int64)


def coarsen(index: NDArray[np.int64], order: int) -> NDArray[np.int64]:
    return index >> 2 * (INDEX_ORDER - order)


def border(order: int, pixel: int, fine_order: int) -> NDArray[np.int64]:
    """The ring of finer pixels just outside a pixel."""
    from cdshealpix import external_neighbours, neighbours

    pixels = np.array([pixel], np.uint64)
    if fine_order == order:
        ring = neighbours(pixels, order, num_threads=1).ravel()
        return ring[(ring >= 0) & (ring != pixel)]
    edges, corners = external_neighbours(pixels, order, fine_order - order, num_threads=1)
    return np.concatenate([edges.ravel().astype(np.int64), corners[corners >= 0]])


def _split(rows: NDArray[np.int64], order: int, pixel: int, max_rows: int) -> Iterator[tuple[int, int]]:
    """Quarter a pixel while it has too many rows, or while they all lie in one quarter."""
    counts = rows[_cells_of(order, pixel)]
    if order < CELL_ORDER and (counts.sum() > max_rows or counts.reshape(4, -1).any(axis=1).sum() == 1):
        for child in range(4 * pixel, 4 * pixel + 4):
            yield from _split(rows, order + 1, child, max_rows)
    else:
        yield order, pixel


def _cells_of(order: int, pixel: int) -> slice:
    size = 4 ** (CELL_ORDER - order)
    return slice(pixel * size, (pixel + 1) * size)
