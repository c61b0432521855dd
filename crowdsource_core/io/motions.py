"""The proper motions and parallaxes in a user's table of positions."""

import re
import warnings
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError, InputWarning

from .frames import YEARS, ToIcrs, declared_epoch, worded_epoch, years_in
from .units import parse_unit
from .user_table import UserTable, bare

# The bare spellings of Gaia, VizieR, SIMBAD, IRSA, the Legacy Surveys, astropy and ourselves.
_PMRA = r"(?:pm|mu|propermotion)(?:ra|alpha)(?:cosdec?|cosd|star)?|rapm"
_PMDEC = r"(?:pm|mu|propermotion)(?:dec?l?|delta)|decpm"
_PARALLAX = r"parallax|plx(?:value)?"
_ERROR = r"(?:d|e|sig)(?:{0})|(?:{0})err(?:or)?"
_UNIT_IN_BRACKETS = re.compile(r"(.*?)[\[(]([^\[(]*)[\])]")
_UNIT_AS_ENDING = r"(?P<angle>mas|arcsec|as|deg)?(?P<rate>(?:per|p)?y(?:ea)?r?1?)?"
_LEAST_SIGMAS = 3
_MAS = 1 / 3.6e6  # degrees
_J2000_MJD, _YEAR_DAYS = 51544.5, 365.25


class Motions(NamedTuple):
    """In mas a year, with cos Dec in `pmra`, and in mas; zero where the table has none."""

    pmra: Array
    pmdec: Array
    parallax: Array
    mjd: Array
    """The date of each position."""


class Places(NamedTuple):
    """The positions that some motions belong to, in the table's own frame."""

    column: str
    """That of the longitude."""
    lon: Array
    lat: Array
    to_icrs: ToIcrs
    at_2000: tuple[Array, Array] | None
    """VizieR's J2000 positions, if they stand beside its ICRS ones."""


def read_motions(table: UserTable, places: Places) -> Motions | None:
    """None if the table has none. A value within three errors of zero is noise, and is not followed."""
    (pmra, dpmra), (pmdec, dpmdec), (parallax, dparallax) = (
        _with_errors(table, spellings, unit)
        for spellings, unit in ((_PMRA, "mas/yr"), (_PMDEC, "mas/yr"), (_PARALLAX, "mas"))
    )
    if pmra is None or pmdec is None:
        if pmra is not None or pmdec is not None:
            raise InputError(
                f"{table.name}: has a proper motion along one axis only; call the two pmra and pmdec"
            )
        return None
    parallax = np.zeros(len(pmra)) if parallax is None else parallax
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = (np.hypot(pmra, pmdec) > 0) & ~(np.hypot(pmra / dpmra, pmdec / dpmdec) < _LEAST_SIGMAS)
        is_near = np.isfinite(parallax) & ~(parallax / dparallax < _LEAST_SIGMAS)
    years = _epochs(table, places, pmra, pmdec, moves)
    if (undated := moves & np.isnan(years)).any():
        rows = "its positions" if np.isnan(years).all() else f"{undated.sum():,} of its positions"
        message = f"{table.name}: has proper motions but no ref_epoch or ref_mjd, so {rows} do not move"
        warnings.warn(message, InputWarning, stacklevel=3)
    moves &= np.isfinite(years + pmra + pmdec)
    return Motions(
        *_turned_to_icrs(np.where(moves, pmra, 0), np.where(moves, pmdec, 0), places),
        np.where(is_near, parallax, 0),
        np.where(moves, _J2000_MJD + _YEAR_DAYS * (years - 2000), 0),
    )


def _with_errors(table: UserTable, spellings: str, unit: str) -> tuple[Array | None, Array | float]:
    """A quantity, if the table has it, and its errors or else NaN."""
    errors = _in_unit(table, _ERROR.format(spellings), unit)
    if errors is None and (inverse := _find(table, f"(?:{spellings})ivar")):
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = table.numbers(inverse[0]) ** -0.5
    return _in_unit(table, spellings, unit), np.nan if errors is None else errors


def _find(table: UserTable, spellings: str) -> tuple[str, str] | None:
    """The first column of some spellings, and the unit that its name may end in."""
    for name in table.names:
        if found := re.fullmatch(f"(?:{spellings}){_UNIT_AS_ENDING}", bare(name)):
            return name, f"{found['angle']}{'/yr' * bool(found['rate'])}" if found["angle"] else ""
        if (found := _UNIT_IN_BRACKETS.fullmatch(name)) and re.fullmatch(spellings, bare(found[1])):
            return name, found[2]
    return None


def _in_unit(table: UserTable, spellings: str, unit: str) -> Array | None:
    if (found := _find(table, spellings)) is None:
        return None
    column, in_name = found
    stated = table.unit(column) or in_name or unit
    # A motion's name often leaves "a year" unsaid, as pmra_mas does.
    for parsed in map(parse_unit, (stated, f"{stated}/yr")):
        if parsed is not None and parsed.is_equivalent(unit):
            return table.numbers(column) * parsed.to(unit)
    raise InputError(f"{table.name}: the unit of {column} is {stated!r}, which is not like {unit}")


def _epochs(table: UserTable, places: Places, pmra: Array, pmdec: Array, moves: Array) -> Array:
    """The year at which each position holds; NaN if nothing says."""
    every = np.ones(len(pmra))
    if stated := worded_epoch(table, places.column):
        return stated * every
    if places.at_2000 and "2000" in places.column:
        return 2000 * every
    if (years := _dates(table, moves)) is not None:
        return years
    return (declared_epoch(table, places.column) or _epoch_by_travel(places, pmra, pmdec, moves)) * every


def _dates(table: UserTable, moves: Array) -> Array | None:
    """Only rows that move need one: the Legacy Surveys give the others 0."""
    for spellings in ("refepoch", "refmjd", "epoch"):
        if found := _find(table, spellings):
            values, is_mjd = years_in(table, found[0]), spellings == "refmjd"
            years = 2000 + (values - _J2000_MJD) / _YEAR_DAYS if is_mjd else values
            if not (wrong := moves & ((years < YEARS[0]) | (years > YEARS[1]))).any():
                return years
            if spellings != "epoch":  # which may number a visit
                kind = "an MJD such as 57388" if is_mjd else "a year such as 2016.0"
                place = table.place(int(wrong.argmax()))
                raise InputError(f"{table.name}, {place}: {found[0]} is {values[wrong][0]:g}, not {kind}")
    return None


def _epoch_by_travel(places: Places, pmra: Array, pmdec: Array, moves: Array) -> float:
    """VizieR's text may not give the epoch, but it shows how far each source has come since 2000."""
    if places.at_2000 is None:
        return np.nan
    east, north = _offsets(*places.at_2000, places.lon, places.lat)
    known = moves & np.isfinite(east + north + pmra + pmdec)
    travel, speed = (east * pmra + north * pmdec)[known], (pmra**2 + pmdec**2)[known]
    return 2000 + travel.sum() / speed.sum() if known.any() else np.nan


def _turned_to_icrs(pmra: Array, pmdec: Array, places: Places) -> tuple[Array, Array]:
    lon, lat = places.lon, places.lat
    if (start := places.to_icrs(lon, lat))[0] is lon:
        return pmra, pmdec
    end = places.to_icrs(lon + pmra * _MAS / np.cos(np.radians(lat)), (lat + pmdec * _MAS).clip(-90, 90))
    east, north = np.nan_to_num(_offsets(*start, *end))
    return east, north


def _offsets(lon: Array, lat: Array, to_lon: Array, to_lat: Array) -> tuple[Array, Array]:
    """East and north, in mas."""
    return ((to_lon - lon + 180) % 360 - 180) * np.cos(np.radians(lat)) / _MAS, (to_lat - lat) / _MAS
