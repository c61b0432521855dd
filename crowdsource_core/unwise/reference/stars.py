"""The stars of a reference catalog: a table in a file, or a HATS catalog of which a tile reads its part."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.provenance import Provenance
from crowdsource_core.errors import InputError
from crowdsource_core.io.file_versions import digest_of
from crowdsource_core.io.positions import RA_NAMES, open_table, positions_in
from crowdsource_core.io.user_table import UserTable

from ..grid.frame import PIXEL_ARCSEC, TileFrame

_ASTROMETRIC = re.compile("pm|motion|parallax|plx|epoch|mjd", re.IGNORECASE)
_MARGIN = 60  # arcsec that a star may have moved


class Stars(NamedTuple):
    """In degrees of ICRS, mas a year and mas. The parallax is NaN where it is not known."""

    ra: Array
    dec: Array
    pmra: Array
    pmdec: Array
    parallax: Array
    mjd: Array

    def chosen(self, rows: Array) -> "Stars":
        return Stars(*(each[rows] for each in self))


def stars_around(reference: Path, frame: TileFrame) -> Stars:
    """The stars on and near an image. One whose motion or date is not known has NaN for both."""
    if not reference.is_dir():
        stars = _of_file(reference, (status := reference.stat()).st_mtime_ns, status.st_size)
        return stars.chosen(abs(stars.dec - frame.dec) < 2)
    (ra, dec), reach = frame.to_sky(*np.divide(frame.shape[::-1], 2)), np.hypot(*frame.shape) / 2
    arcsec = reach * PIXEL_ARCSEC + _MARGIN
    with _hats_catalog(reference) as catalog:
        pixels = catalog.filter_by_cone(float(ra), float(dec), arcsec).get_healpix_pixels()
        return _of_partitions(catalog, pixels, (dec - arcsec / 3600, dec + arcsec / 3600))


def reference_provenance(path: str | os.PathLike[str] | None) -> Provenance:
    """The path and the hash of a reference, once it proves usable.

    A HATS catalog is too large to read, so its hash is that of its metadata and of its partitions' sizes.
    """
    if path is None:
        return {}
    if (reference := Path(path)).is_dir():
        with _hats_catalog(reference) as catalog:
            _of_partitions(catalog, catalog.get_healpix_pixels()[:1], (-90, 90))
            folder, digest = Path(catalog.catalog_base_dir), hashlib.sha256()
            for file in sorted(filter(Path.is_file, (folder / "dataset").rglob("*"))):
                digest.update(f"{file.relative_to(folder).as_posix()} {file.stat().st_size}".encode())
                digest.update(bytes.fromhex(digest_of(str(file))) if file.name.endswith("_metadata") else b"")
        sha256 = digest.hexdigest()
    else:
        _stars_in(open_table(reference, "", *RA_NAMES))
        sha256 = digest_of(str(reference))
    return {"reference": str(reference.resolve()), "reference_sha256": sha256}


@lru_cache(1)
def _of_file(path: Path, *version: int) -> Stars:
    return _stars_in(open_table(path, "", *RA_NAMES))


@contextmanager
def _hats_catalog(path: Path) -> Iterator[Any]:
    import hats

    try:
        catalog = hats.read_hats(path)
        yield getattr(catalog, "main_catalog", catalog)
    except InputError:
        raise
    except (OSError, ValueError, AttributeError) as error:
        cause = str(error).strip().partition("\n")[0]
        raise InputError(f"{path}: cannot read it as a HATS catalog ({cause})") from None


def _of_partitions(catalog: Any, pixels: list[Any], between: tuple[Any, Any]) -> Stars:
    from hats.io import pixel_catalog_file

    if not pixels:
        return Stars(*np.empty((6, 0)))
    info, folder = catalog.catalog_info, catalog.catalog_base_dir
    files = [str(pixel_catalog_file(folder, pixel, npix_suffix=info.npix_suffix)) for pixel in pixels]
    names = [info.ra_column, info.dec_column, *filter(_ASTROMETRIC.search, catalog.schema.names)]
    band = [(info.dec_column, ">=", float(between[0])), (info.dec_column, "<=", float(between[1]))]
    parts = [pq.read_table(file, columns=names, filters=band, partitioning=None) for file in files]
    return _stars_in(UserTable.in_memory(str(folder), pa.concat_tables(parts)), *names[:2])


def _stars_in(table: UserTable, ra: str | None = None, dec: str | None = None) -> Stars:
    places = positions_in(table, ra, dec, as_measured=True)
    if places.motions is None:
        raise InputError(f"{table.name}: a reference needs pmra, pmdec and ref_epoch; give quasars zeros")
    return Stars(places.ra, places.dec, *places.motions)
