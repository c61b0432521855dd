"""Reconciling tiles along their boundaries.

Each tile sets `primary` from its own fit, so a source on a boundary can be primary in both tiles or in
neither. The merge pairs the rows near each boundary, and overrules the flag so that one of a pair is kept.
"""

from collections.abc import Sequence
from pathlib import Path
from secrets import token_hex

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.provenance import provenance_of
from crowdsource_core.errors import writing
from crowdsource_core.fit.regions.seams import SEAM, TWIN_REACH, settle
from crowdsource_core.unwise.grid.frame import PIXEL_RADIANS, unit_vectors
from crowdsource_core.unwise.grid.tiles import primary_depth, primary_tile, tile_frame, tiles_around
from flows.merge.partitions import CELL_ORDER, Census, Rulings, coarsen, spatial_index
from flows.store.run_folder import RunFolder
from flows.store.tile_tables import read_tile

_LARGE = 8  # arcseconds: two fits may put a larger galaxy in two places, or split a blend in two ways
_REACH = 3  # half-light radii
# `covered`: the position's own tile is in the merge. `radius` is in pixels, and 0 for all but large galaxies.
_SEAM_ROW = np.dtype(
    [
        ("row", "i4"),
        ("number", "i4"),
        ("ra", "f8"),
        ("dec", "f8"),
        ("depth", "f8"),
        ("radius", "f4"),
        ("cell", "i4"),
        ("primary", "?"),
        ("covered", "?"),
    ]
)


def take_census(run: Path, scratch: Path, tiles: Sequence[str]) -> list[Census]:
    """Count each tile's rows, and leave those near its boundary in `scratch` for its neighbours."""
    folder, census = RunFolder(run), []
    for tile in tiles:
        table = read_tile(folder, tile, ["ra", "dec", "primary", "radius", "unwise_objid"])
        ra, dec, primary, radius = (column.to_numpy() for column in table.columns[:4])
        radius = np.where(radius > _LARGE, np.radians(radius / 3600) / PIXEL_RADIANS, 0)
        cells, depth = coarsen(spatial_index(table), CELL_ORDER), primary_depth(tile, ra, dec)
        covered = primary.copy()
        merged = [other for other in tiles_around(tile) if folder.table(other).exists()]
        covered[~primary] = np.isin(primary_tile(ra[~primary], dec[~primary]), merged)
        if len(rows := np.flatnonzero(np.abs(depth) < SEAM + _REACH * radius)):
            numbers = [int(name.rpartition("o")[2]) for name in table["unwise_objid"].take(rows).to_pylist()]
            fields = [
                rows,
                numbers,
                *(each[rows] for each in (ra, dec, depth, radius, cells, primary, covered)),
            ]
            # A worker that was cut off may write it again while it is read.
            with writing(own := scratch / f"{tile}.{token_hex(4)}.npy"):
                np.save(own, np.rec.fromarrays(fields, _SEAM_ROW))
            own.replace(scratch / f"{tile}.npy")
        record = provenance_of(table.schema)
        epochs, has_history = len(record.get("epochs", ())), record.get("fits", 1) > 1
        counts = np.unique(cells[primary], return_counts=True)
        census.append(Census(tile, *counts, len(table), int(np.sum(~covered)), epochs, has_history))
    return census


def reconcile(scratch: Path, tiles: Sequence[str]) -> dict[str, Rulings]:
    """The rulings of the tiles that have any. Neighbours see the same pairs, so they agree."""
    rulings = {tile: _reconcile(scratch, tile) for tile in tiles if (scratch / f"{tile}.npy").exists()}
    return {tile: each for tile, each in rulings.items() if len(each.rows)}


def overruled(table: pa.Table, rows: Sequence[int]) -> pa.Table:
    """A tile's table with `primary` reversed in some rows."""
    primary, column = table["primary"].to_numpy().copy(), table.schema.get_field_index("primary")
    primary[list(rows)] ^= True
    return table.set_column(column, table.field(column), pa.array(primary))


def _reconcile(scratch: Path, tile: str) -> Rulings:
    names, rows, part, kept = settled_seam(scratch, tile)
    wrong = (part == names.index(tile)) & (kept != rows["primary"])
    return Rulings(rows["row"][wrong], rows["cell"][wrong], kept[wrong])


def settled_seam(scratch: Path, tile: str) -> tuple[list[str], Array, Array, Array]:
    """A tile and its neighbours, their rows near a boundary, the tile of each, and whether it is kept."""
    from crowdsource_core.fit.kernels.pairs import close_pairs

    names = [name for name in sorted([tile, *tiles_around(tile)]) if (scratch / f"{name}.npy").exists()]
    seams = [np.load(scratch / f"{name}.npy") for name in names]
    rows = np.concatenate([*seams, np.empty(0, _SEAM_ROW)])
    part = np.repeat(np.arange(len(names)), np.array([len(seam) for seam in seams], int))
    first, second, _ = close_pairs(*tile_frame(tile).to_pixel(rows["ra"], rows["dec"]), 1.01 * TWIN_REACH)
    directions = unit_vectors(rows["ra"], rows["dec"])
    # Each tile's grid stretches distances a little, so they are taken on the sphere.
    distance = np.linalg.norm(directions[first] - directions[second], axis=1) / PIXEL_RADIANS
    first, second, distance = (each[distance <= TWIN_REACH] for each in (first, second, distance))
    paired, beaten = settle(part, rows["depth"], first, second, distance)
    kept = (rows["primary"] | (paired & rows["covered"])) & ~beaten
    for blend in _shared_blends(rows, part, directions):
        own, areas = part[blend], rows["radius"][blend] ** 2
        depth = np.bincount(own, areas * rows["depth"][blend])[own] / np.bincount(own, areas)[own]
        kept[blend] = (own == own[depth.argmax()]) & rows["covered"][blend]
    return names, rows, part, kept


def _shared_blends(rows: Array, part: Array, directions: Array) -> list[Array]:
    """The rows of each group of large galaxies that several tiles have fitted. One tile must give them all.

    Rows of two tiles are joined if they are of like size, and one lies within the other's half-light radius.
    """
    large = np.flatnonzero(rows["radius"])
    apart = np.linalg.norm(directions[large, None] - directions[large], axis=2) / PIXEL_RADIANS
    wider, narrower = (each.outer(*[rows["radius"][large]] * 2) for each in (np.maximum, np.minimum))
    is_joined = (apart < wider) & (narrower > wider / 4) & (part[large, None] != part[large])
    labels = np.arange(len(large))
    while ((least := np.where(is_joined, labels, labels[:, None]).min(1, initial=len(large))) < labels).any():
        labels = np.minimum(least, labels)
    return [large[labels == label] for label in np.unique(labels[is_joined.any(1)])]
