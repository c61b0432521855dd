"""Catalogs as astropy tables: units, magnitudes, flags by name, and the clean sample."""

import os
from collections.abc import Iterable
from enum import IntFlag
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import pyarrow as pa
from astropy.table import Column, Table
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BANDS, DEFAULT_BANDS
from crowdsource_core.errors import InputError, did_you_mean

from .curves import flattened
from .files import read_catalog
from .flags import FLAG_RULES, UNCLEAN
from .magnitudes import ZERO_POINT, to_magnitude
from .provenance import provenance_of

_FLAGS = {str(rule.flag.name): (column, rule.flag) for column, rules in FLAG_RULES.items() for rule in rules}
MAGNITUDE_INPUTS = "flux", "dflux_total", "flux_model", "dflux_model"
CLEAN_INPUTS = "flux", "dflux_total", "qf", "fracflux", *FLAG_RULES
LIMIT_SIGMAS = 5
_LEAST_QF, _LEAST_FRACFLUX = 0.9, 0.5


def read_table(path: str | os.PathLike[str]) -> Table:
    """Read any table that this package wrote as an astropy table, with units.

    Fluxes on a known scale gain magnitudes, and `meta` says how the catalog was made.

    Example:
        >>> read_table("run/tiles/149/1497p015.parquet")["mag_w1"].unit
        Unit("mag")
    """
    return to_astropy(read_catalog(Path(path)))


def to_astropy(catalog: pa.Table) -> Table:
    table = Table([_column(*pair) for pair in flattened(catalog)], copy=False)
    table.meta = {key: value for key, value in provenance_of(catalog.schema).items() if key != "headers"}
    learnt = table.meta["bands"] if isinstance(table.meta.get("bands"), dict) else {}
    if "unwise_detid" in table.colnames and not bands_of(table.colnames):
        _add_bands_of_legacy_file(table)
    for band in bands_of(table.colnames):
        stated, flux = learnt.get(band, {}), table.columns.get(f"flux_{band}")
        if flux is not None and (flux.unit == u.Unit("nmgy") or "zero_point" in stated):
            table.update(magnitude_columns(table, band, stated))
    return table


def has_flag(table: Any, flag: str | IntFlag, band: str | None = None) -> NDArray[np.bool_]:
    """Which rows of an astropy, pandas or Arrow table have a flag, in one `band` or else in any.

    Example:
        >>> int(has_flag(open_run("run").tile("1497p015"), "GHOST", "w1").sum())
        0
    """
    names = [flag.upper()] if isinstance(flag, str) else [str(bit.name) for bit in flag]
    found = np.zeros(len(table), bool)
    for name in names:
        if name not in _FLAGS:
            raise InputError(f"no flag is called {name!r}{did_you_mean(name, _FLAGS)}")
        column, bit = _FLAGS[name]
        for each in _chosen_bands(table, band):
            found |= _flags(table, f"{column}_{each}") & bit.value != 0
    return found


def flag_names(table: Any, band: str | None = None) -> NDArray[np.str_]:
    """Each row's flags as text such as "GHOST|NEBULOSITY", in one `band` or else in any.

    Example:
        >>> "NO_DATA" in "|".join(flag_names(open_run("run").tile("1497p015"), "w1"))
        False
    """
    bits = sum(has_flag(table, name, band) << place for place, name in enumerate(_FLAGS))
    kinds, rows = np.unique(bits, return_inverse=True)
    texts = ["|".join(name for place, name in enumerate(_FLAGS) if kind >> place & 1) for kind in kinds]
    return np.array(texts, str)[rows]


def is_clean(table: Any, band: str | None = None, *, min_snr: float = 5.0) -> NDArray[np.bool_]:
    """Which rows have photometry that can be trusted; docs/catalog.md gives the cuts.

    Args:
        table: A catalog as an astropy, pandas or Arrow table.
        band: One band; by default a row must be clean in all.
        min_snr: The least flux, in its total errors.

    Example:
        >>> table = open_run("run").tile("1497p015")
        >>> bool((table["mag_w2"][is_clean(table, "w2")].value < 19).all())
        True
    """
    clean = np.array(table["primary"], bool) if "primary" in _names(table) else np.ones(len(table), bool)
    for each in _chosen_bands(table, band):
        if f"dflux_total_{each}" not in _names(table):
            raise InputError(f"the table has no column dflux_total_{each}; for randoms, use is_unmasked")
        flux, error, qf, fracflux = (np.asarray(table[f"{name}_{each}"], float) for name in CLEAN_INPUTS[:4])
        clean &= (flux >= min_snr * error) & (qf > _LEAST_QF) & (fracflux > _LEAST_FRACFLUX)
    return clean & is_unmasked(table, band)


def is_unmasked(table: Any, band: str | None = None) -> NDArray[np.bool_]:
    """Which rows or randoms pass the cuts of `is_clean` on the flags, in one `band` or else in all.

    Example:
        >>> table = open_run("run").tile("1497p015")
        >>> bool(is_unmasked(table)[is_clean(table)].all())
        True
    """
    clear = ~has_flag(table, UNCLEAN, band)
    for each in _chosen_bands(table, band):
        clear &= _flags(table, f"flags_unwise_{each}") == 0
    return clear


def bands_of(names: Iterable[str]) -> list[str]:
    return [
        name.removeprefix("flags_info_")
        for name in names
        if name.startswith("flags_info_") and not name.endswith("_input")
    ]


def _names(table: Any) -> list[str]:
    return list(table.column_names if isinstance(table, pa.Table) else table.columns)


def _chosen_bands(table: Any, band: str | None) -> list[str]:
    bands = bands_of(_names(table))
    if not bands or (band is not None and band.lower() not in bands):
        raise InputError(f"the table has no column flags_info_{band or '…'}")
    return bands if band is None else [band.lower()]


def _flags(table: Any, column: str) -> NDArray[np.int64]:
    """A column of flags. The tables of `fit` have no `flags_unwise`, and get zeros."""
    if column in (names := _names(table)):
        return np.asarray(table[column], np.int64)
    is_of_lsdb = getattr(getattr(table, "index", None), "name", None) == "_healpix_29"
    if is_of_lsdb or "primary" in names:  # ids prove nothing: `fit --priors` copies those of a tile
        raise InputError(f"the table has no column {column}, so its masked rows would pass; read that too")
    return np.zeros(len(table), np.int64)


def _column(field: pa.Field, values: NDArray) -> Column:
    notes = {key.decode(): value.decode() for key, value in (field.metadata or {}).items()}
    unit = u.Unit(notes["unit"], parse_strict="silent") if notes.get("unit") else None
    data = np.array(values, str if pa.types.is_string(field.type) else None)
    return Column(data, field.name, unit=unit, description=notes.get("description"), copy=False)


def _add_bands_of_legacy_file(table: Table) -> None:
    """Copy the columns that magnitudes and cuts need to our names. The published ones stay as they are."""
    is_single = table["flux"].ndim == 1
    bands = [f"w{number}" for number in table["band"][:1]] if is_single else DEFAULT_BANDS
    for index, band in enumerate(bands):
        for name in dict.fromkeys([*MAGNITUDE_INPUTS, *CLEAN_INPUTS]):
            if name in table.colnames:
                values = table[name] if is_single else table[name][:, index]
                table[f"{name}_{band}"] = Column(values, unit="nmgy" if name in MAGNITUDE_INPUTS else None)


def magnitude_columns(table: Any, band: str, stated: dict[str, Any] | None = None) -> dict[str, Column]:
    """A band's magnitudes, for an astropy or pandas table. `stated` is the catalog's record of it."""
    stated, names = stated or {}, _names(table)
    if f"dflux_total_{band}" not in names:  # as in the legacy files of 0.3
        return {}

    def magnitudes(flux: Any) -> NDArray:
        return to_magnitude(flux) + (stated.get("zero_point", ZERO_POINT) - ZERO_POINT)

    is_wise = band in BANDS and stated.get("system") != "AB"
    system = "Vega" if is_wise else stated.get("system")
    to_ab = BANDS[band].ab_minus_vega if is_wise else stated.get("ab_minus_vega")
    name = f"{system} magnitude" if system else "Magnitude in the image's own system"
    columns = {}
    for kind, flux, error in (("", "flux", "dflux_total"), ("_model", "flux_model", "dflux_model")):
        if f"{flux}_{band}" not in names:  # as in the files of 0.2
            continue
        values = np.asarray(table[f"{flux}_{band}"], float)
        relative = np.asarray(table[f"{error}_{band}"], float) / np.where(values > 0, values, np.nan)
        columns[f"mag{kind}"] = magnitudes(values), f"{name}, from {flux}"
        columns[f"dmag{kind}"] = 2.5 / np.log(10) * relative, f"Error of the magnitude, from {error}"
        if to_ab is not None:
            columns[f"mag{kind}_ab"] = magnitudes(values) + to_ab, f"AB magnitude, from {flux}"
    columns["mag_limit"] = (
        magnitudes(LIMIT_SIGMAS * np.asarray(table[f"dflux_total_{band}"], float)),
        f"{name} of five total errors",
    )
    if (name_of_errors := f"lightcurve_dflux_{band}") in names:
        limits = magnitudes(LIMIT_SIGMAS * np.asarray(table[name_of_errors]))
        columns["lightcurve_mag_limit"] = limits, f"{name} of five errors of the epoch"
    return {
        f"{name}_{band}": Column(values, unit=u.mag, description=f"{description} ({band.upper()})")
        for name, (values, description) in columns.items()
    }
