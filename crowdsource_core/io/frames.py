"""What a table says of its positions: the frame that they are in, and the date at which they hold."""

import re
from collections.abc import Callable, Iterator
from functools import cache
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from astropy import coordinates
from astropy.time import Time

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError

from .user_table import UserTable, bare

YEARS = 1800, 2200
ToIcrs = Callable[[Array, Array], tuple[Array, Array]]
"""It takes a table's two columns of degrees to RA and Dec."""

_FRAMES = {
    "icrs": "icrs",
    "fk4": "fk4",
    "fk5": "fk5",
    "galactic": "galactic",
    "supergalactic": "supergalactic",
    "ecl": "ecliptic",
}
_LONGITUDES = {
    **dict.fromkeys(("glon", "l", "gall"), "galactic"),
    **dict.fromkeys(("elon", "ecllon"), "ecliptic"),
    "sgl": "supergalactic",
}
_EPOCH_PHRASE = re.compile(r"(?<![a-z])(?:ep(?:och)?(?: of)?[\s=:_]*[jb]?|at j)(\d{4}(?:\.\d+)?)")
_EQUINOX_PHRASE = r"(?:[bj]|equinox[\s=:]*)(\d{4}(?:\.\d+)?)"
# A bare year is an equinox at the end of a name, or alone in brackets. In a sentence it is a date.
_EQUINOX = re.compile(
    rf"{_EQUINOX_PHRASE}|(?:^\S*?(?<![\d.])|[(\[])(1855|1875|1900|1950|2000)(?:\.0)?(?![\d-])"
)
_FRAME_WORD = re.compile(
    r"icrs|(eq_|ecl_)?fk[45]|(super)?galactic|ecliptic|[bj]\d{4}(\.\d*)?|equinox|equatorial|coordinates"
)
_FRAME_KEYS = "frame", "coordsys", "coosys", "coordinatesystem", "coordinates", "system"
_CATALOG_EPOCHS = 1991.25, 2015, 2015.5, 2016, 2017.5  # Hipparcos's and Gaia's; no one precesses to them
_DATE = re.compile(r"\d{4}-(0\d|1[0-2])-[0-3]\d")
_FIRST_OF_FK5 = 1984


class Statement(NamedTuple):
    """What one part of a table says. The equinox and the epoch are years."""

    frame: str | None = None
    equinox: float | None = None
    epoch: float | None = None


def icrs_conversion(table: UserTable, longitude: str) -> ToIcrs:
    """The conversion that the most particular statement gives: the column's, each row's, or the table's."""
    own = next((each for each in _of_column(table, longitude) if each.frame or each.equinox), None)
    if own is None and (of_rows := _of_rows(table)):
        return lambda lon, lat: _by_row(lon, lat, of_rows)
    stated = own or _of_keywords(table)
    if not (stated.frame or stated.equinox):
        _check_epoch_is_no_equinox(table, stated)
    return lambda lon, lat: _to_icrs(lon, lat, stated)


def worded_epoch(table: UserTable, longitude: str) -> float | None:
    """The year that a column's name or description gives, as in "at Ep=2016.0"."""
    return next((each.epoch for each in _in_words(table, longitude) if each.epoch), None)


def declared_epoch(table: UserTable, longitude: str) -> float | None:
    """The year of a VOTable's COOSYS, or of a keyword."""
    return year(table.column(longitude).meta.get("epoch")) or _of_keywords(table).epoch


def year(value: Any) -> float | None:
    """The year in 2016, "J2016.0", "2016-01-01" or the like; None if there is none."""
    if isinstance(value, Time) or _DATE.match(str(value)):
        return float(np.mean(Time(value).jyear))
    found = re.match(r"[jb]?(\d{4}(?:\.\d*)?)(?![\d-])", str(value).strip().lower())
    return float(found[1]) if found and YEARS[0] < float(found[1]) < YEARS[1] else None


def years_in(table: UserTable, name: str) -> Array:
    """A column of numbers that may be written as J2016.0, or as dates."""
    if not table.is_text(name):
        return table.numbers(name)
    cells = ("2000" if cell.upper() == "ICRS" else cell.lstrip("JBjb") for cell in table.texts(name))
    of_date = cache(year)
    return np.array(
        [
            of_date(cell) if _DATE.match(cell) else table.number(cell, name, row)
            for row, cell in enumerate(cells)
        ],
        float,
    )


def frame_of_name(longitude: str) -> str | None:
    """The frame of a column such as `glon`; None for an RA."""
    return _LONGITUDES.get(re.sub(r"deg(rees)?$", "", bare(longitude)))


def _of_rows(table: UserTable) -> list[Statement]:
    """Each row's frame and equinox, from their columns. One called `frame` may only number exposures."""
    equinox, frame = table.first_of(("equinox", "equinoxyr")), table.first_of(("radesys", *_FRAME_KEYS))
    frames = list(map(cache(_in_keyword), table.texts(frame))) if frame and table.is_text(frame) else []
    if not equinox:
        return frames if any(map(any, frames)) else []
    years = list(map(cache(year), years_in(table, equinox).tolist()))
    return [
        Statement(each.frame, at or each.equinox)
        for each, at in zip(frames or repeat(Statement()), years, strict=False)
    ]


def _in_keyword(value: Any) -> Statement:
    """The frame and the equinox in a value such as "B1950 (FK4)", "eq_FK5" or "galactic"."""
    words = re.findall(r"[a-z0-9._]+", str(value or "").lower().partition("/")[0])
    if not all(map(_FRAME_WORD.fullmatch, words)):  # such as a system that is an eclipsing binary
        return Statement()
    return Statement(
        next(filter(None, map(_frame_in, words)), None), next(filter(None, map(year, words)), None)
    )


def _of_column(table: UserTable, name: str) -> Iterator[Statement]:
    meta = table.column(name).meta
    yield Statement(_frame_named(table, meta.get("frame")), year(meta.get("equinox")))
    yield Statement(frame_of_name(name))
    yield from _in_words(table, name)


def _in_words(table: UserTable, name: str) -> Iterator[Statement]:
    for text in (table.as_written(name), str(table.column(name).description or "").lower()):
        epoch, rest = _EPOCH_PHRASE.search(text), _EPOCH_PHRASE.sub("", text)
        frame, found = re.search(r"icrs|fk4|fk5|^galactic (?=lon|coord)", rest), _EQUINOX.search(rest)
        equinox = year(found[1] or found[2]) if found else None
        if equinox in _CATALOG_EPOCHS:
            yield Statement("icrs", None, equinox)
        else:
            yield Statement(frame[0].strip() if frame else None, equinox, year(epoch[1]) if epoch else None)


def _of_keywords(table: UserTable) -> Statement:
    def first(*names: str) -> Any:
        return next((table.keywords[name] for name in names if table.keywords.get(name) is not None), None)

    # A word in a comment may be no frame at all, but RADESYS must be one.
    loose = _in_keyword(first(*_FRAME_KEYS))
    frame = _frame_named(table, first("radesys", "radecsys")) or loose.frame
    if frame in _LONGITUDES.values() and table.first_of(_LONGITUDES):
        frame = None  # it speaks of those columns
    return Statement(
        frame, year(first("equinox")) or loose.equinox, year(first("refepoch", "epoch", "obstime"))
    )


def _frame_in(text: str) -> str | None:
    return next((frame for word, frame in _FRAMES.items() if re.match(rf"(eq_)?{word}", text)), None)


def _frame_named(table: UserTable, name: Any) -> str | None:
    if (frame := _frame_in(text := str(name or "").strip().lower())) is None and text:
        raise InputError(
            f"{table.name}: its positions are in the frame {name}, which is not known; give ICRS"
        )
    return frame


def _check_epoch_is_no_equinox(table: UserTable, stated: Statement) -> None:
    """Refuse an epoch such as 1950, since older tables and telescopes' lists call the equinox so."""
    years = {stated.epoch, *(map(year, table.texts("epoch")[:100]) if "epoch" in table else ())}
    if old := years & {1875, 1900, 1950}:
        raise InputError(
            f"{table.name}: its epoch of {old.pop():g} may be an equinox or a date;"
            " call it equinox or ref_epoch"
        )


def _by_row(lon: Array, lat: Array, statements: list[Statement]) -> tuple[Array, Array]:
    ra, dec, numbers = lon.copy(), lat.copy(), dict[Statement, int]()
    which = np.array([numbers.setdefault(each, len(numbers)) for each in statements])
    for stated, number in numbers.items():
        rows = which == number
        ra[rows], dec[rows] = _to_icrs(lon[rows], lat[rows], stated)
    return ra, dec


def _to_icrs(lon: Array, lat: Array, stated: Statement) -> tuple[Array, Array]:
    kind = stated.frame or ("fk4" if (stated.equinox or 2000) < _FIRST_OF_FK5 else "fk5")
    equinox = stated.equinox or (1950 if kind == "fk4" else 2000)
    # Archives label ICRS positions as FK5 of J2000, which is within 32 mas of it.
    if kind == "icrs" or (kind, equinox) == ("fk5", 2000) or not len(lon):
        return lon, lat
    frames = {
        "fk4": lambda: coordinates.FK4(equinox=Time(equinox, format="byear", scale="tt")),
        "fk5": lambda: coordinates.FK5(equinox=Time(equinox, format="jyear")),
        "ecliptic": lambda: coordinates.BarycentricMeanEcliptic(equinox=Time(equinox, format="jyear")),
    }
    with np.errstate(invalid="ignore"):  # blank rows
        icrs = coordinates.SkyCoord(
            lon, lat, unit="deg", frame=frames[kind]() if kind in frames else kind
        ).icrs
    return icrs.ra.deg, icrs.dec.deg
