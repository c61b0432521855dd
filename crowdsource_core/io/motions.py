"""The proper motions and parallaxes in a user's table of positions."""

import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from crowdsource_core.errors import InputError, InputWarning

from .positions import RA_NAMES, Positions
from .table_files import TableFile

# Each column's spellings, those of its error, and its unit. They are Gaia's, VizieR's and our own.
_COLUMNS = (
    (("pmra", "pm_ra", "pm_ra_cosdec"), ("pmra_error", "dpmra", "e_pmra"), "mas/yr"),
    (("pmdec", "pm_dec", "pmde"), ("pmdec_error", "dpmdec", "e_pmde"), "mas/yr"),
    (("parallax", "plx"), ("parallax_error", "dparallax", "e_plx"), "mas"),
)
_LEAST_SIGMAS = 3
_YEARS = 1900, 2100


class _InMemory:
    """A table in memory, read as a `TableFile` is."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def first_of(self, names: tuple[str, ...]) -> str | None:
        for name in names:
            with suppress(KeyError, IndexError, TypeError, ValueError):
                self._table[name]
                return name
        return None

    def numbers(self, name: str) -> NDArray[np.float64]:
        column = self._table[name]
        return np.atleast_1d(
            np.where(
                getattr(column, "mask", False) if hasattr(column, "filled") else False,
                np.nan,
                np.asarray(column, float),
            )
        )

    def unit(self, name: str) -> str | None:
        return str(getattr(self._table[name], "unit", None) or "")


class Motions(NamedTuple):
    """In mas a year, with cos Dec in `pmra`, and in mas; zero where the table has none."""

    pmra: NDArray[np.float64]
    pmdec: NDArray[np.float64]
    parallax: NDArray[np.float64]
    mjd: NDArray[np.float64]
    """The date of each position."""


class MovingPositions(NamedTuple):
    positions: Positions
    motions: Motions | None


def motions_of(positions: Any, ra: str | None = None) -> Motions | None:
    """Those of a file, whose column of RA may have an unusual name, or of a table in memory."""
    if isinstance(positions, MovingPositions):
        return positions.motions
    if isinstance(positions, str | os.PathLike):
        return read_motions(str(positions), TableFile(Path(positions), *([ra] if ra else RA_NAMES)))
    return read_motions("the positions", _InMemory(positions))


def read_motions(name: str, table: TableFile | _InMemory) -> Motions | None:
    """None if the table has none. A value within three errors of zero is noise, and is not followed."""
    (pmra, dpmra), (pmdec, dpmdec), (parallax, dparallax) = (
        [_in_unit(name, table, spellings, unit) for spellings in (values, errors)]
        for values, errors, unit in _COLUMNS
    )
    if pmra is None or pmdec is None:
        return None
    if (mjd := _dates(name, table)) is None:
        message = f"{name}: has proper motions but no ref_epoch or ref_mjd, so its positions do not move"
        warnings.warn(message, InputWarning, stacklevel=3)
        return None
    moves = np.isfinite(mjd + pmra + pmdec) & ~(
        np.hypot(_sigmas(pmra, dpmra), _sigmas(pmdec, dpmdec)) < _LEAST_SIGMAS
    )
    parallax = np.zeros(len(mjd)) if parallax is None else parallax
    is_near = np.isfinite(parallax) & ~(_sigmas(parallax, dparallax) < _LEAST_SIGMAS)
    return Motions(
        np.where(moves, pmra, 0),
        np.where(moves, pmdec, 0),
        np.where(is_near, parallax, 0),
        np.nan_to_num(mjd),
    )


def _sigmas(values: NDArray, errors: NDArray | None) -> NDArray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return values / (np.nan if errors is None else errors)


def _in_unit(
    name: str, table: TableFile | _InMemory, spellings: tuple[str, ...], unit: str
) -> NDArray | None:
    if not (column := table.first_of(spellings)):
        return None
    stated = (table.unit(column) or unit).replace("year", "yr")
    try:
        with warnings.catch_warnings(action="ignore"):
            factor = u.Unit(stated.replace(".", " ").replace("yr-1", "yr**-1")).to(unit)
    except ValueError:
        raise InputError(f"{name}: the unit of {column} is {stated!r}, which is not like {unit}") from None
    return table.numbers(column) * factor


def _dates(name: str, table: TableFile | _InMemory) -> NDArray | None:
    if not (column := table.first_of(("ref_epoch", "ref_mjd"))):
        return None
    values = table.numbers(column)
    years = values if column == "ref_epoch" else 2000 + (values - 51544.5) / 365.25
    if (wrong := (years < _YEARS[0]) | (years > _YEARS[1])).any():
        kind = "a year such as 2016.0" if column == "ref_epoch" else "an MJD such as 57388"
        raise InputError(f"{name}: {column} is {values[wrong][0]:g} in row {wrong.argmax() + 1}, not {kind}")
    return 51544.5 + 365.25 * (years - 2000)
