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

from .table_files import TableFile

_SPELLINGS = (
    "{}",
    "{}j2000",
    "_{}j2000",
    "{}_j2000",
    "{}_icrs",
    "{}_deg",
    "{}deg",
    "{} (deg)",
    "{}(deg)",
    "{} [deg]",
)
_RA = (*(spelling.format("ra") for spelling in _SPELLINGS), "alpha_j2000")
_DEC = (*(spelling.format(name) for spelling in _SPELLINGS for name in ("dec", "de")), "delta_j2000", "decl")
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
    """Read a Parquet, FITS, CSV, ECSV, VOTable or IPAC table; `ra` and `dec` name unusual columns."""
    path, ra_names, dec_names = Path(path), [ra] if ra else _RA, [dec] if dec else _DEC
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
    unit = (file.unit(name) or "").lower()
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
