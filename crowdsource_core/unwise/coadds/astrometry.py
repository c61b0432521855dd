"""The corrected CRPIX of each tile and band, which mends the coadds' error of about 50 mas."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BLUE, DEFAULT_BANDS
from crowdsource_core.catalog.provenance import Provenance
from crowdsource_core.errors import InputError
from crowdsource_core.io.file_versions import digest_of

from ..grid.frame import FULL_TILE_CRPIX

if TYPE_CHECKING:
    from crowdsource_core.io.user_table import UserTable

Offsets = Mapping[str, tuple[float, float]]
"""For each band, its corrected CRPIX1 and CRPIX2 less the nominal ones."""

_ID_COLUMNS = "coadd_id", "tile"
# Pixels. Real corrections reach 0.07, and a table that counts pixels from 0 would be off by 1.
_LARGEST_OFFSET = 0.5


@dataclass(frozen=True)
class Astrometry:
    path: Path
    rows: dict[str, int]
    offsets: dict[str, NDArray[np.float64]]

    def of_tile(self, tile: str) -> Offsets:
        if (row := self.rows.get(tile)) is None:
            raise InputError(f"{self.path}: has no row for {tile}")
        found = {band: (float(each[row, 0]), float(each[row, 1])) for band, each in self.offsets.items()}
        for band, offset in found.items():
            if not all(abs(along) < _LARGEST_OFFSET for along in offset):
                crpix = ", ".join(f"{FULL_TILE_CRPIX + along:g}" for along in offset)
                raise InputError(
                    f"{self.path}: the CRPIX of {tile} in {band} is ({crpix}),"
                    f" not within {_LARGEST_OFFSET} px of {FULL_TILE_CRPIX}"
                )
        return found


def read_astrometry(path: str | os.PathLike[str], bands: Sequence[str]) -> Astrometry:
    """Read `coadd_id`, and for each band the pair `crpix_w1` or else `crpix1_w1` and `crpix2_w1`."""
    from crowdsource_core.io.table_files import read_user_table

    path = Path(path)
    file = read_user_table(path, *_ID_COLUMNS)
    offsets = {band: _crpix(path, file, band) - FULL_TILE_CRPIX for band in _corrected(bands)}
    rows: dict[str, int] = {}
    for row, tile in enumerate(file.texts(file.first_of(_ID_COLUMNS) or _ID_COLUMNS[0])):
        first = rows.setdefault(tile.lower(), row)
        if first != row and tile and any((each[first] != each[row]).any() for each in offsets.values()):
            raise InputError(f"{path}, {file.place(row)}: {tile} is there twice, with different values")
    return Astrometry(path, rows, offsets)


def _corrected(bands: Sequence[str]) -> list[str]:
    """The bands that such tables list. The others share the first one's pointing, and so its correction."""
    return [band for band in bands if band in DEFAULT_BANDS] or [BLUE]


def astrometry_provenance(path: Path | None) -> Provenance:
    if path is None:
        return {}
    try:
        digest = digest_of(str(path))
    except OSError as error:
        raise InputError(f"{path}: cannot read the table ({error.strerror})") from None
    return {"astrometry": str(path.resolve()), "astrometry_sha256": digest}


def _crpix(path: Path, file: "UserTable", band: str) -> NDArray[np.float64]:
    if f"crpix_{band}" in file:
        return file.pairs(f"crpix_{band}")
    if f"crpix1_{band}" not in file:
        raise InputError(f"{path}: no column crpix_{band}, nor crpix1_{band} and crpix2_{band}")
    return np.column_stack([file.numbers(f"crpix{axis}_{band}") for axis in (1, 2)])
