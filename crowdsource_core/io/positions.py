"""A user's table of positions on the sky."""

import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle
from numpy.typing import NDArray

from crowdsource_core.errors import InputError, InputWarning

from .table_files import TableFile, bare

_FRAMES = "", "j2000", "icrs", "2000", "j20000", "fk5"
_STATED_UNITS = {
    **dict.fromkeys(("rad", "radians"), "rad"),
    **dict.fromkeys(("hours", "hour", "hr"), "hours"),
    **dict.fromkeys(("dms", "ddmmss"), "d:m:s"),
}
_UNITS = "", "deg", "degrees", "degree", "decimaldegrees", "hms", "hhmmss", *_STATED_UNITS
_ENDINGS = [end for unit in _UNITS for frame in _FRAMES for end in (frame + unit, unit + frame)]
# Without their punctuation, and the plainest first. A bare alpha or delta is seldom a position.
RA_NAMES = [
    name + end for end in _ENDINGS for name in ("ra", "rightascension", "alpha") if end or name != "alpha"
]
DEC_NAMES = [
    name + end
    for end in _ENDINGS
    for name in ("dec", "de", "decl", "declination", "delta")
    if end or name != "delta"
]
_IDS = (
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
    """In degrees; NaN where the table has a blank."""

    ra: NDArray[np.float64]
    dec: NDArray[np.float64]
    ids: list[str] | None = None


def read_positions(path: str | os.PathLike[str], ra: str | None = None, dec: str | None = None) -> Positions:
    """Read a Parquet, FITS, CSV, ECSV, VOTable, IPAC or .xlsx table; `ra` and `dec` name unusual columns."""
    path, ra_names, dec_names = Path(path), [ra] if ra else RA_NAMES, [dec] if dec else DEC_NAMES
    file = TableFile(path, *ra_names)
    lon = _degrees(path, file, file.first_of(ra_names) or ra_names[0], u.hourangle)
    lat = _degrees(path, file, file.first_of(dec_names) or dec_names[0], u.deg)
    if len(wrong := np.flatnonzero((np.abs(lon) > 360) | (np.abs(lat) > 90))):
        row = wrong[0]
        raise InputError(f"{path}, {file.place(row)}: ({lon[row]}, {lat[row]}) is not a position in degrees")
    ids = file.texts(name) if (name := file.first_of(_IDS)) else None
    if ids and any("\ufffd" in text for text in ids):
        warnings.warn(
            f"{path}: its ids have letters that are not UTF-8, and lose them", InputWarning, stacklevel=2
        )
    return Positions(lon, lat, ids)


def _degrees(path: Path, file: TableFile, name: str, sexagesimal_unit: u.Unit) -> NDArray[np.float64]:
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
