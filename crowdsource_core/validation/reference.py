"""A deeper catalog to compare with."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BANDS, BLUE, DEFAULT_BANDS, RED
from crowdsource_core.catalog.magnitudes import to_flux
from crowdsource_core.errors import InputError
from crowdsource_core.io.frames import icrs_conversion
from crowdsource_core.io.table_files import read_user_table

_AB_MAGNITUDE_OF_UNIT = {"jy": 8.9, "mjy": 16.4, "ujy": 23.9, "njy": 31.4}
_UNITS = "nanomaggy, vega, ab, Jy, mJy, uJy or nJy"
_UNIT_SPELLINGS = {"nmgy": "nanomaggy", "nanomaggies": "nanomaggy", "mag(ab)": "ab", "microjy": "ujy"}


class _Layout(NamedTuple):
    fluxes: Sequence[str]
    flags: Sequence[str]
    unit: str


_OURS = _Layout((f"flux_{BLUE}", f"flux_{RED}"), (), "nanomaggy")
_SPITZER_COSMOS = _Layout(("flux_c1_4", "flux_c2_4"), ("fl_c1", "fl_c2"), "uJy")


def read_reference(
    path: str | os.PathLike[str],
    *,
    ra: str = "ra",
    dec: str = "dec",
    fluxes: Sequence[str] | None = None,
    flags: Sequence[str] | None = None,
    unit: str | None = None,
) -> Table:
    """Read a deeper catalog for `validate`. Spitzer-COSMOS tables and this package's own need no options.

    Args:
        path: A table in any format that `force` reads.
        ra, dec: The columns of its positions.
        fluxes: A column for each of the two default bands.
        flags: Likewise, columns that are 0 where a source is clean.
        unit: "nanomaggy" (Vega), "vega" or "ab" (magnitudes), "Jy", "mJy", "uJy" or "nJy"; by default that
            which the file gives.

    Returns:
        A table of `ra` and `dec` in degrees, and for each band `flux_*` in Vega nanomaggies and `clean_*`.

    Example:
        >>> sorted(read_reference("deeper.parquet").colnames)
        ['clean_w1', 'clean_w2', 'dec', 'flux_w1', 'flux_w2', 'ra']
    """
    path = Path(path)
    file = read_user_table(path, ra)
    layout = _SPITZER_COSMOS if _SPITZER_COSMOS.fluxes[0] in file else _OURS
    fluxes, flags = fluxes or layout.fluxes, layout.flags if flags is None else flags
    if len(fluxes) != len(DEFAULT_BANDS) or len(flags) not in (0, len(DEFAULT_BANDS)):
        raise InputError(f"{path}: name two flux columns, and two flag columns or none: W1's, then W2's")

    reference = Table({"ra": file.numbers(ra), "dec": file.numbers(dec)})
    _check_positions(path, reference, {file.unit(ra), file.unit(dec)})
    reference["ra"], reference["dec"] = icrs_conversion(file, ra)(file.numbers(ra), file.numbers(dec))
    for i, band in enumerate(DEFAULT_BANDS):
        values = file.numbers(fluxes[i])
        stated = unit or file.unit(fluxes[i]) or (layout.unit if fluxes[i].lower() in layout.fluxes else None)
        if stated is None:
            raise InputError(f"{path}: column {fluxes[i]!r} has no unit; give one: {_UNITS}")
        reference[f"flux_{band}"] = _as_nanomaggies(path, values, stated, band)
        reference[f"clean_{band}"] = file.numbers(flags[i]) == 0 if flags else np.ones(len(values), bool)
    return reference


def _check_positions(path: Path, reference: Table, units: set[str | None]) -> None:
    if not len(reference):
        raise InputError(f"{path}: the table has no rows")
    if other := {unit for unit in units if unit and not unit.lower().startswith("deg")}:
        raise InputError(f"{path}: positions must be in degrees, not {other.pop()}")
    valid = (np.abs(reference["ra"]) <= 360) & (np.abs(reference["dec"]) <= 90)
    if not valid.all():
        row = int(np.argmin(valid))
        position = reference["ra"][row], reference["dec"][row]
        raise InputError("{}, row {}: ({}, {}) is not a position in degrees".format(path, row + 1, *position))


def _as_nanomaggies(path: Path, values: NDArray[np.float64], unit: str, band: str) -> NDArray[np.float64]:
    name = unit.lower().replace("µ", "u").replace("μ", "u")
    name = _UNIT_SPELLINGS.get(name, name)
    if name == "nanomaggy":
        return values
    if name in _AB_MAGNITUDE_OF_UNIT and unit != "MJy":
        return values * to_flux(_AB_MAGNITUDE_OF_UNIT[name] - BANDS[band].ab_minus_vega)
    if name in ("vega", "ab"):
        magnitudes = np.where((values > -9) & (values < 50), values, np.nan)  # ±99 and the like mean none
        return to_flux(magnitudes - (BANDS[band].ab_minus_vega if name == "ab" else 0))
    raise InputError(f"{path}: cannot convert the unit {unit!r}; give one of {_UNITS}")
