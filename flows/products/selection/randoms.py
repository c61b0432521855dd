"""`crowdsource randoms`: uniform points over a run's area, with what a source would meet at each."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from numbers import Integral, Real
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from crowdsource_core.catalog.columns import random_columns
from crowdsource_core.catalog.files import (
    catalog_format,
    flat_columns,
    table_of,
    write_catalog,
    write_in_parts,
)
from crowdsource_core.catalog.magnitudes import to_magnitude
from crowdsource_core.catalog.provenance import provenance, with_provenance
from crowdsource_core.catalog.tables import LIMIT_SIGMAS
from crowdsource_core.errors import InputError, writing
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TILE_PIXELS, TileFrame, unit_vectors
from crowdsource_core.unwise.grid.tiles import is_primary
from flows.merge.collection import SPATIAL_INDEX, write_dataset_footers
from flows.merge.partitions import Partition, coarsen, spatial_index
from flows.products.healpix import square_degrees, tiles_by_pixel
from flows.store.conditions import read_conditions, warn_of_early_tiles
from flows.store.files import replace_folder
from flows.store.run_folder import FOLDERS, RunFolder

log = logging.getLogger(__name__)

DEFAULT_DENSITY = 2500
_HIGHEST_DENSITY = 100_000
_PARTITION_ROWS = 1_000_000
_MOST_IN_MEMORY = 5_000_000  # rows of a FITS or text file
_PIXEL_AREA = (PIXEL_ARCSEC / 3600) ** 2
_NAME = "unwise_randoms"
_OWN_FILE = re.compile(
    r"(hats\.)?properties|partition_info\.csv|dataset/(_(common_)?metadata|Norder=\d+/Dir=\d+/Npix=\d+\.parquet)"
)


def write_randoms(
    run: str | os.PathLike[str], out: str | os.PathLike[str], density: float = DEFAULT_DENSITY, seed: int = 0
) -> int:
    """Write random points over the primary area of a run's finished tiles, and return their number.

    Each has the flags, the frames, the depth, the sky and the glare at its place.

    Args:
        run: The run folder.
        out: A .parquet, .fits, .csv or .ecsv file; or a name with no ending, for a folder in HATS.
        density: The mean number in a square degree, up to 100,000.
        seed: With the same seed and density, a tile always gets the same points.

    Example:
        >>> write_randoms("run", "randoms.parquet", density=100_000) == len(read_table("randoms.parquet"))
        True
    """
    if not (isinstance(density, Real) and 0 < density <= _HIGHEST_DENSITY):
        raise InputError(
            f"the density must be over 0 and at most {_HIGHEST_DENSITY:,} a square degree, not {density!r};"
            " for more points, draw again with other seeds"
        )
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    randoms, out = _Randoms(RunFolder(run), float(density), int(seed)), Path(out)
    if not randoms.tiles:
        raise InputError(f"{randoms.folder.path}: no tile is done, so it has no area")
    if any(randoms.folder.path / name in out.resolve().parents for name in FOLDERS):
        raise InputError(f"{out}: lies among the run's own files; choose another place")
    if not out.suffix:
        _write_hats(randoms, out)
    elif catalog_format(out) == "parquet":
        write_in_parts(randoms.tables(randoms.tiles), out)
    elif len(randoms.tiles) * TILE_PIXELS**2 * _PIXEL_AREA * density > _MOST_IN_MEMORY:
        raise InputError(
            f"{out}: could get over {_MOST_IN_MEMORY:,} rows; write a .parquet, or a folder in HATS"
        )
    else:
        write_catalog(pa.concat_tables(randoms.tables(randoms.tiles)), out)
    warn_of_early_tiles(randoms.folder, len(randoms.early))
    return sum(randoms.counts.values())


class _Randoms:
    def __init__(self, folder: RunFolder, density: float, seed: int) -> None:
        self.folder, self.density, self._seed = folder, density, seed
        self._bands, self.tiles = folder.plan()["settings"]["bands"], sorted(folder.tiles_with_tables())
        self.counts: dict[str, int] = {}
        self.early: set[str] = set()

    def tables(self, tiles: Iterable[str]) -> Iterator[pa.Table]:
        for tile in tiles:
            frame, at, is_exact = read_conditions(self.folder, tile, self._bands)
            ra, dec = _uniform(frame, self.density, np.random.default_rng([self._seed, *tile.encode()]))
            there = at(*frame.to_pixel(ra, dec))
            there["mag_limit"] = to_magnitude(np.nan_to_num(LIMIT_SIGMAS * there["error"], posinf=0))
            columns = flat_columns(there, self._bands) | {"ra": ra, "dec": dec}
            table = table_of(columns | {"coadd_id": pa.repeat(tile, len(ra))}, random_columns(self._bands))
            if tile not in self.counts and len(self.counts) % 2000 == 1999:
                log.info("Drew %d of %d tiles", len(self.counts) + 1, len(self.tiles))
            self.counts[tile] = len(ra)
            self.early.update([] if is_exact else [tile])
            yield with_provenance(table, provenance(density=self.density, seed=self._seed))


def _uniform(frame: TileFrame, density: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The RA and Dec of a Poisson process over the primary part of an image."""
    height, width = frame.shape
    x, y, draw = rng.random((3, rng.poisson(density * height * width * _PIXEL_AREA)))
    ra, dec = frame.to_sky(x * width - 0.5, y * height - 0.5)
    # A gnomonic pixel holds less sky, by the cube of this cosine, away from the tangent point.
    kept = (draw < (unit_vectors(ra, dec) @ unit_vectors(frame.ra, frame.dec)) ** 3) & is_primary(
        frame.tile, ra, dec
    )
    return ra[kept], dec[kept]


def _write_hats(randoms: _Randoms, out: Path) -> None:
    from flows.merge.metadata import describe_catalog  # hats takes longer to import than a small run to draw

    if out.exists() and not (out.is_dir() and _holds_only_randoms(out)):
        raise InputError(f"{out}: is not a folder of our randoms, so it is not replaced; choose another name")
    order = next(each for each in range(2, 9) if square_degrees(each) * randoms.density <= _PARTITION_ROWS)
    with writing(out):
        out.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=out.parent, prefix=f".{out.name}.") as scratch:
            build, partitions = Path(scratch, "build"), []
            for pixel, tiles in tiles_by_pixel(randoms.tiles, order).items():
                table = pa.concat_tables(_within(each, order, pixel) for each in randoms.tables(tiles))
                if len(table):
                    partitions.append(partition := Partition(order, pixel, (), {}))
                    write_catalog(table.sort_by(SPATIAL_INDEX.name), partition.file(build))
            files = {each.name: each.file(build) for each in partitions}
            rows = sum(write_dataset_footers(build / "dataset", table.schema, files).values())
            describe_catalog(build, partitions, catalog_name=_NAME, catalog_type="object", total_rows=rows)
            replace_folder(build, out.resolve())


def _within(table: pa.Table, order: int, pixel: int) -> pa.Table:
    index = spatial_index(table) if len(table) else np.zeros(0, np.int64)
    return table.add_column(0, SPATIAL_INDEX, pa.array(index)).filter(coarsen(index, order) == pixel)


def _holds_only_randoms(folder: Path) -> bool:
    """Whether a folder is empty, or has our randoms and no file of a user's."""
    files = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir()]
    is_ours = "hats.properties" in files and _NAME.encode() in (folder / "hats.properties").read_bytes()
    return not files or (is_ours and all(map(_OWN_FILE.fullmatch, files)))
