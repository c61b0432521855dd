"""A user's table of positions on the sky."""

import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
import pyarrow as pa
from astropy.coordinates import Angle
from numpy.typing import NDArray

from crowdsource_core.errors import InputError

from .frames import frame_of_name, icrs_conversion
from .motions import Motions, Places, read_motions
from .table_files import read_user_table
from .user_columns import user_columns
from .user_table import UserTable, bare

# VizieR's ICRS columns are the catalog's own, and those of J2000 beside them are derived.
_FRAMES: tuple[str, ...] = "", "icrs", "j2000", "2000", "j20000", "fk5", "b1950", "1950", "b19500", "fk4"
_FRAMES += "1900", "b1900", "j2016", "j20160", "j20155"
_STATED_UNITS = {
    **dict.fromkeys(("rad", "radians"), "rad"),
    **dict.fromkeys(("hours", "hour", "hr"), "hours"),
    **dict.fromkeys(("dms", "ddmmss"), "d:m:s"),
}
_UNITS = "", "deg", "degrees", "degree", "decimaldegrees", "hms", "hhmmss", *_STATED_UNITS
_ENDINGS = [end for frame in _FRAMES for unit in _UNITS for end in (frame + unit, unit + frame)]
# Without their punctuation, and the plainest first. A bare alpha or delta is seldom a position.
_RA, _DEC = ("ra", "rightascension", "alpha"), ("dec", "de", "decl", "declination", "delta")
RA_NAMES = [name + end for end in _ENDINGS for name in _RA if end or name != "alpha"] + ["glon", "glondeg"]
DEC_NAMES = [name + end for end in _ENDINGS for name in _DEC if end or name != "delta"]
ID_NAMES = (
    "id",
    "name",
    "source_id",
    "objid",
    "unwise_objid",
    "unwise_detid",
    "designation",
    "source",
    "main_id",
)
_SEXAGESIMAL = re.compile(r"[-+−]?\d{1,3}[:hd° ]\s*\d{1,2}[:m′' ]\s*\d")


class Positions(NamedTuple):
    """In degrees of ICRS; NaN where the table has a blank."""

    ra: NDArray[np.float64]
    dec: NDArray[np.float64]
    ids: list[str] | None = None
    motions: Motions | None = None
    columns: pa.Table | None = None
    """Those of the table, for a catalog to keep."""


def read_positions(
    source: str | os.PathLike[str] | Any, ra: str | None = None, dec: str | None = None
) -> Positions:
    """Read a table in a file or in memory; `ra` and `dec` name unusual columns."""
    if isinstance(source, Positions):
        return source
    table = open_table(source, "the positions", *([ra] if ra else RA_NAMES))
    return positions_in(table, ra, dec)._replace(columns=user_columns(table))


def open_table(source: str | os.PathLike[str] | Any, name: str, *keys: str) -> UserTable:
    """A table in a file, whose header has one of the `keys`; or one in memory, which gets the `name`."""
    if isinstance(source, str | os.PathLike):
        return read_user_table(Path(source), *keys)
    return UserTable.in_memory(name, source)


def positions_in(
    table: UserTable, ra: str | None = None, dec: str | None = None, *, as_measured: bool = False
) -> Positions:
    names = [ra] if ra else RA_NAMES
    column = table.first_of(names) or names[0]
    lon, lat = _pair(table, column, dec)
    if len(wrong := np.flatnonzero((np.abs(lon) > 360) | (np.abs(lat) > 90))):
        row = wrong[0]
        raise InputError(
            f"{table.name}, {table.place(row)}: ({lon[row]}, {lat[row]}) is not a position in degrees"
        )
    at_2000 = _pair(table, "raj2000", None) if _has_two_epochs(table, column) else None
    places = Places(column.lower(), lon, lat, icrs_conversion(table, column), at_2000)
    ids = table.texts(name) if (name := table.first_of(ID_NAMES)) else None
    return Positions(*places.to_icrs(lon, lat), ids, read_motions(table, places, as_measured))


def _has_two_epochs(table: UserTable, column: str) -> bool:
    """Whether these are VizieR's positions at a catalog's own epoch, or those at 2000 beside them."""
    twins = "raicrs", "raj2000"
    return bare(column) in twins and all(name in table for name in (*twins, "deicrs", "dej2000"))


def _pair(
    table: UserTable, longitude: str, latitude: str | None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Both coordinates, in degrees. An unnamed latitude is the column whose name ends as the longitude's."""
    ending = re.sub(f"^({'|'.join(_RA)})", "", bare(longitude))
    alike = ["glat", "glatdeg"] if ending.startswith("glon") else [name + ending for name in _DEC]
    latitude = latitude or table.first_of([*alike, *DEC_NAMES]) or DEC_NAMES[0]
    lon, lat = (
        _degrees(table, longitude, u.deg if frame_of_name(longitude) else u.hourangle),
        _degrees(table, latitude, u.deg),
    )
    if lon.shape != lat.shape:
        raise InputError(f"{table.name}: {longitude} and {latitude} must be lists of one length")
    return lon, lat


def _degrees(file: UserTable, name: str, sexagesimal_unit: u.Unit) -> NDArray[np.float64]:
    path = file.name
    name = file.as_written(name)
    in_name = re.search(rf"({'|'.join(_STATED_UNITS)})({'|'.join(_FRAMES)})$", bare(name))
    stated = _STATED_UNITS[in_name[1]] if in_name and bare(name) in (*RA_NAMES, *DEC_NAMES) else ""
    unit = (file.unit(name) or stated).lower()
    if file.is_text(name) and any(map(_SEXAGESIMAL.match, texts := file.texts(name))):
        if unit.strip('"') == "d:m:s":
            sexagesimal_unit = u.deg
        elif unit.startswith("deg") and sexagesimal_unit != u.deg:
            raise InputError(f"{path}: {name} looks like hours, but its unit is {unit}: give decimal degrees")
        return np.array(
            [_angle(f"{path}, {file.place(row)}", text, sexagesimal_unit) for row, text in enumerate(texts)]
        )
    if not unit or unit.startswith("deg"):
        return file.numbers(name)
    try:
        return file.numbers(name) * u.Unit("hourangle" if unit in ("h", "hour", "hours") else unit).to(u.deg)
    except ValueError:
        raise InputError(f"{path}: the unit of {name} is {unit!r}, which is no angle") from None


def _angle(place: str, text: str, unit: u.Unit) -> float:
    try:
        if text and not _SEXAGESIMAL.match(text):
            raise ValueError
        with warnings.catch_warnings(action="ignore"):  # about 60 seconds
            return float(Angle(text, unit).deg) if text else np.nan
    except ValueError:
        raise InputError(
            f"{place}: {text!r} is not a sexagesimal angle, as others in its column are"
        ) from None
