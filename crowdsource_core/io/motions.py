"""The proper motions and parallaxes in a user's table of positions."""

import re
import warnings
from itertools import combinations
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError, InputWarning

from .frames import YEARS, ToIcrs, declared_epoch, frame_of_name, worded_epoch, years_in
from .units import parse_unit
from .user_table import UserTable, bare

# The bare spellings of Gaia, VizieR, SIMBAD, IRSA, the Legacy Surveys, astropy and ourselves.
_MOTION = "(?:pm|mu|μ|µ|propermotion)"
_PMRA = rf"{_MOTION}(?:ra|alpha|α)(?:cos(?:dec?|d|δ)|star)?|ra{_MOTION}"
_PMDEC = rf"{_MOTION}(?:dec?l?|delta|δ)|dec{_MOTION}"
_PML, _PMB = rf"{_MOTION}(?:l|glon)(?:cosb)?", rf"{_MOTION}(?:b|glat)"
_PARALLAX = r"parallax|plx(?:value)?"
_ERROR = r"(?:d|e|sig)(?:{0})|(?:{0})(?:err(?:or)?1?|unc(?:ertainty)?)"
_UNIT_IN_BRACKETS = re.compile(r"(.*?)(?:[\[(]([^\[(]*)[\])])?")
_UNIT_AS_ENDING = r"(?P<angle>[mu]as|arcsec|as|deg)?(?P<rate>(?:per|p)?y(?:ea)?r?1?)?"
# Other words in a name may say whose quantity it is, as in gaia_pmra and pmra_1, or make it another.
_NO_OWNER = re.compile(r"[a-z]|err(or)?|sig(ma)?|unc|std|i?var|corr?|cov|flag|dist|delta|diff")
_OWNER_AS_ENDING = re.compile(r"\d+|[xy]|(gaia|hip|tyc(ho)?|ucac|simbad|sdss|wise|icrs)?(e?dr)?\d?")
_PLACEHOLDERS = 99, 999, 9999, 99999, 999999
_FASTEST, _NEAREST = 11_000, 1000  # mas a year and mas, beyond Barnard's star and Proxima
_LEAST_SIGMAS = 3
_MAS = 1 / 3.6e6  # degrees
_J2000_MJD, _YEAR_DAYS, _MJD_ZERO = 51544.5, 365.25, 2400000.5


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


def read_motions(table: UserTable, places: Places, as_measured: bool = False) -> Motions | None:
    """Read a table's motions, if any. A value within three errors of zero is noise, and is not followed.

    `as_measured`, such values are kept, and those that the table lacks are NaN.
    """
    is_equatorial, pairs = not frame_of_name(places.column), _find(table, _PMRA, places)
    in_galactic = not pairs and all(_find(table, each, places) for each in (_PML, _PMB))
    along, across = (_PML, _PMB) if in_galactic else (_PMRA, _PMDEC)
    owner = pairs[0].owner if pairs else ()
    (pmra, dpmra), (pmdec, dpmdec) = (
        _with_errors(table, each, "mas/yr", places, owner) for each in (along, across)
    )
    if pmra is None or pmdec is None:
        if pmra is not None or pmdec is not None:
            raise InputError(
                f"{table.name}: has a proper motion along one axis only; call the two pmra and pmdec"
            )
        return None
    parallax, dparallax = _with_errors(table, _PARALLAX, "mas", places, owner)
    parallax = np.full(len(pmra), np.nan) if parallax is None else parallax
    with np.errstate(divide="ignore", invalid="ignore"):
        moves = (np.hypot(pmra, pmdec) > 0) & ~(np.hypot(pmra / dpmra, pmdec / dpmdec) < _LEAST_SIGMAS)
        moves |= as_measured
        moves &= (np.hypot(pmra, pmdec) < _FASTEST) & ~(
            (pmra == pmdec) & np.isin(abs(pmra) // 1, _PLACEHOLDERS)
        )
        is_near = (parallax > 0) & (parallax < _NEAREST - 1) & ~(parallax / dparallax < _LEAST_SIGMAS)
        is_near |= as_measured & (abs(parallax) < _NEAREST - 1)
    years, blank = _epochs(table, places, pmra, pmdec, moves), np.nan if as_measured else 0
    if as_measured and moves.any() and np.isnan(years).all():
        raise InputError(f"{table.name}: has no ref_epoch or ref_mjd, which a reference needs")
    if (undated := moves & np.isnan(years)).any():
        rows = "its positions" if np.isnan(years).all() else f"{undated.sum():,} of its positions"
        message = f"{table.name}: has proper motions but no ref_epoch or ref_mjd, so {rows} do not move"
        warnings.warn(message, InputWarning, stacklevel=3)
    moves &= np.isfinite(years + pmra + pmdec)
    if moves.any() and len(pairs) > 1:
        names = f"{pairs[0].name} and {pairs[1].name}"
        raise InputError(f"{table.name}: has both {names}; call the pair to follow pmra and pmdec")
    if moves.any() and in_galactic and frame_of_name(places.column) != "galactic":
        raise InputError(
            f"{table.name}: its motions are Galactic but its positions are not; give pmra and pmdec"
        )
    pmra, pmdec = np.where(moves, pmra, 0), np.where(moves, pmdec, 0)
    pmra, pmdec = _turned_to_icrs(pmra, pmdec, places) if is_equatorial or in_galactic else (pmra, pmdec)
    return Motions(
        np.where(moves, pmra, blank),
        np.where(moves, pmdec, blank),
        np.where(is_near, parallax, blank),
        np.where(moves, _J2000_MJD + _YEAR_DAYS * (years - 2000), blank),
    )


class _Column(NamedTuple):
    name: str
    unit: str
    """That which its name ends in, if any."""
    owner: tuple[str, ...]
    """The other words of its name."""


def _with_errors(
    table: UserTable, spellings: str, unit: str, places: Places, owner: tuple[str, ...]
) -> tuple[Array | None, Array | float]:
    """A quantity of some owner, if the table has it, and its errors or else NaN."""
    values, errors, inverse = (
        next((each for each in _find(table, pattern, places) if each.owner in (owner, ())), None)
        for pattern in (spellings, _ERROR.format(spellings), f"(?:{spellings})ivar")
    )
    if values is None:
        return None, np.nan
    if errors:
        return _in_unit(table, *values[:2], unit), _in_unit(table, *errors[:2], unit)
    with np.errstate(divide="ignore", invalid="ignore"):
        return _in_unit(table, *values[:2], unit), table.numbers(inverse.name) ** -0.5 if inverse else np.nan


def _find(table: UserTable, spellings: str, places: Places) -> list[_Column]:
    """The columns of some spellings. Names with an owner count only if no column has the plain one."""
    columns = []
    for name in table.names:
        stem, in_brackets = _UNIT_IN_BRACKETS.fullmatch(name).groups()  # type: ignore[union-attr]
        words = re.findall(r"[^\W_]+", stem)
        for start, stop in sorted(combinations(range(len(words) + 1), 2), key=lambda span: span[0] - span[1]):
            if found := re.fullmatch(f"(?:{spellings}){_UNIT_AS_ENDING}", "".join(words[start:stop])):
                in_name = f"{found['angle']}{'/yr' * bool(found['rate'])}" if found["angle"] else ""
                before, after = words[:start], words[stop:]
                is_owned = not any(map(_NO_OWNER.fullmatch, before)) and all(
                    map(_OWNER_AS_ENDING.fullmatch, after)
                )
                if is_owned and not _is_position(table, name, places):
                    columns.append(_Column(name, in_brackets or in_name, (*before, *after)))
                break
    return [each for each in columns if not each.owner][:1] or columns


def _is_position(table: UserTable, name: str, places: Places) -> bool:
    """Whether a column is the `ra_pm` or `dec_pm` of AllWISE and CatWISE, from their fit with motion."""
    same = {"rapm": places.lon, "decpm": places.lat}.get(bare(name).removesuffix("deg"))
    return same is not None and bool(np.median(np.nan_to_num(abs(table.numbers(name) - same))) < 0.01)


def _dates_other_places(table: UserTable, epoch: _Column, places: Places) -> bool:
    """Whether an epoch is that of other positions, as `gaia_ref_epoch` is of `gaia_ra` in a cross-match."""
    theirs = {"".join(epoch.owner) + "ra", "ra" + "".join(epoch.owner)}
    return bool(epoch.owner and table.first_of(theirs)) and bare(places.column) not in theirs


def _in_unit(table: UserTable, column: str, in_name: str, unit: str) -> Array:
    stated = re.sub("[\"″]|''", "arcsec", table.unit(column) or in_name or unit)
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
    if (years := _dates(table, places, moves)) is not None:
        return years
    return (declared_epoch(table, places.column) or _epoch_by_travel(places, pmra, pmdec, moves)) * every


def _dates(table: UserTable, places: Places, moves: Array) -> Array | None:
    """The year of each row, from a column. Only rows that move need one: the Legacy Surveys give others 0."""
    for spellings in ("refepoch", "refmjd", "epra", "obstime", "epoch"):
        found = [
            each for each in _find(table, spellings, places) if not _dates_other_places(table, each, places)
        ]
        if found and (spellings.startswith("ref") or re.match(spellings + "(yr|mjd)?$", bare(found[0].name))):
            values = years_in(table, name := found[0].name)
            days = np.where(values > _MJD_ZERO, values - _MJD_ZERO, values)
            is_mjd = spellings == "refmjd" or (
                spellings != "refepoch" and np.nanmax(values, initial=0) > 10_000
            )
            years = 2000 + (days - _J2000_MJD) / _YEAR_DAYS if is_mjd else values
            if not (wrong := moves & ((years < YEARS[0]) | (years > YEARS[1]))).any():
                return years
            if spellings != "epoch":  # which may number a visit
                kind = "an MJD such as 57388" if is_mjd else "a year such as 2016.0"
                place = table.place(int(wrong.argmax()))
                raise InputError(f"{table.name}, {place}: {name} is {values[wrong][0]:g}, not {kind}")
    return None


def _epoch_by_travel(places: Places, pmra: Array, pmdec: Array, moves: Array) -> float:
    """The epoch, from how far the sources have come since 2000. VizieR's text may not give it."""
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
    """The offsets from one place to another, east and north, in mas."""
    return ((to_lon - lon + 180) % 360 - 180) * np.cos(np.radians(lat)) / _MAS, (to_lat - lat) / _MAS
