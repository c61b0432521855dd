"""Dividing the sky into HEALPix partitions, and finding the tiles that each must read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

INDEX_ORDER = 29
_EPOCHS_IN_A_ROW = 7  # a light curve of so many takes as much memory as the other columns
CELL_ORDER = 8  # 0.05 square degrees, which hold far fewer rows than a partition even in the bulge


class Census(NamedTuple):
    tile: str
    cells: NDArray[np.int64]
    counts: NDArray[np.int64]
    """The tile's primary rows in each of those cells."""
    rows: int
    uncovered: int
    """Rows in the primary regions of tiles that the merge lacks."""
    epochs: int = 0
    has_history: bool = False
    """The tile has been fitted more than once, with another result."""


class Rulings(NamedTuple):
    """The rows of a tile whose `primary` is overruled, their cells, and whether each joins the catalog."""

    rows: NDArray[np.int32]
    cells: NDArray[np.int32]
    joins: NDArray[np.bool_]


@dataclass(frozen=True)
class Partition:
    """A pixel of the catalog. One with no rows of its own may still have a margin."""

    order: int
    pixel: int
    tiles: tuple[str, ...]
    overruled: dict[str, list[int]]
    """For some of the tiles, the rows in or beside the pixel whose `primary` is to be reversed."""

    @property
    def name(self) -> str:
        return f"{self.order}-{self.pixel}"

    def file(self, catalog: Path) -> Path:
        directory = self.pixel // 10_000 * 10_000
        return catalog / f"dataset/Norder={self.order}/Dir={directory}/Npix={self.pixel}.parquet"


class Layout(NamedTuple):
    partitions: list[Partition]
    sky_map: NDArray[np.int64]
    """The catalog's rows in every cell of the sky."""
    counts: dict[str, int]
    with_history: Sequence[str] = ()


def plan_partitions(
    census_batches: Sequence[list[Census]], ruling_batches: Sequence[dict[str, Rulings]], max_rows: int
) -> Layout:
    census = [each for batch in census_batches for each in batch]
    rulings = {tile: each for batch in ruling_batches for tile, each in batch.items()}
    sky_map = np.zeros(12 * 4**CELL_ORDER, np.int64)
    bulk = np.ones(len(sky_map))
    for each in census:
        sky_map[each.cells] += each.counts
        bulk[each.cells] = np.maximum(bulk[each.cells], 1 + each.epochs / _EPOCHS_IN_A_ROW)
    for ruling in rulings.values():
        np.add.at(sky_map, ruling.cells, np.where(ruling.joins, 1, -1))

    tile_cells = [
        np.union1d(c.cells, rulings[c.tile].cells) if c.tile in rulings else c.cells for c in census
    ]
    cells = np.concatenate(tile_cells)
    by_cell = np.argsort(cells)
    owners = np.repeat(np.arange(len(census)), [len(each) for each in tile_cells])[by_cell]
    first = np.searchsorted(cells[by_cell], np.arange(len(sky_map) + 1))

    partitions, sizes = [], np.ceil(sky_map * bulk).astype(np.int64)
    for order, pixel in (leaf for face in range(12) for leaf in _split(sizes, 0, face, max_rows)):
        inside = _cells_of(order, pixel)
        rim = border(order, pixel, CELL_ORDER)
        nearby = [
            owners[first[inside.start] : first[inside.stop]],
            *(owners[first[c] : first[c + 1]] for c in rim),
        ]
        if tiles := sorted(census[number].tile for number in np.unique(np.concatenate(nearby))):
            overruled = {tile: _rows_near(rulings[tile], inside, rim) for tile in tiles if tile in rulings}
            partitions.append(
                Partition(order, pixel, tuple(tiles), {t: r for t, r in overruled.items() if r})
            )
    return Layout(
        partitions,
        sky_map,
        _counts(census, list(rulings.values())),
        [each.tile for each in census if each.has_history],
    )


def _rows_near(rulings: Rulings, inside: slice, rim: NDArray[np.int64]) -> list[int]:
    within = (rulings.cells >= inside.start) & (rulings.cells < inside.stop)
    return rulings.rows[within | np.isin(rulings.cells, rim)].tolist()


def _counts(census: Sequence[Census], rulings: Sequence[Rulings]) -> dict[str, int]:
    rows, primary = sum(each.rows for each in census), sum(int(each.counts.sum()) for each in census)
    added = sum(int(each.joins.sum()) for each in rulings)
    dropped = sum(len(each.rows) for each in rulings) - added
    return {
        "sources": primary + added - dropped,
        "tile_rows": rows,
        "non_primary_left": rows - primary - added,
        "non_primary_uncovered": sum(each.uncovered for each in census),
        "seam_rows_added": added,
        "seam_rows_dropped": dropped,
    }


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
