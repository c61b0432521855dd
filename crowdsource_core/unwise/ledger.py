"""The ledger of a tile: every number that its fits have ever given, and the source that each stands for."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.spatial import KDTree

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.columns import ID_DIGITS
from crowdsource_core.catalog.tables import bands_of

from .grid.frame import PIXEL_RADIANS, unit_vectors

NONE = -1
ENTRY = np.dtype(
    [
        ("number", "i4"),
        ("ra", "f8"),
        ("dec", "f8"),
        ("error", "f4"),
        ("flux", "f4"),
        ("dflux", "f4"),
        ("first_ra", "f8"),
        ("first_dec", "f8"),
        ("born", "i4"),
        ("ended", "i4"),
        ("parent", "i4"),
        ("heir", "i4"),
    ]
)
"""`born` and `ended` count the tile's fits from 1. `parent` is what it split from, `heir` what took it in."""

_MEASURED = "ra", "dec", "error", "flux", "dflux"
_SAME_PLACE = 0.4, 1.0  # pixels, between which three errors set the limit
_FARTHEST_DRIFT = 1.5  # pixels from where a number was first given
_RELATED = 2.5  # pixels; a FWHM
_SAME_FLUX = 3  # a factor, and as many errors


class Numbered(NamedTuple):
    numbers: Array
    """Of each row of the fit."""
    ledger: Array


def entries_of(table: pa.Table) -> Array:
    """The rows of a tile's table as entries, with the numbers that their ids end in."""
    band, entries = min(bands_of(table.column_names)), np.zeros(len(table), ENTRY)
    ids = table["unwise_objid"].to_pylist()
    entries["number"] = [int(name[-ID_DIGITS:]) for name in ids]
    entries["ra"], entries["dec"] = entries["first_ra"], entries["first_dec"] = table["ra"], table["dec"]
    entries["error"] = np.fmax(table["dx_total"], table["dy_total"])
    entries["flux"], entries["dflux"] = table[f"flux_model_{band}"], table[f"dflux_model_{band}"]
    entries["born"], entries["parent"], entries["heir"] = 1, NONE, NONE
    return entries


def numbered(fitted: Array, ledger: Array, first_free: int = 0) -> Numbered:
    """Number a new fit. A source that remains keeps its number, and no other gets a used one."""
    alive = np.flatnonzero(ledger["ended"] == 0)
    before, after = (np.lexsort([each["ra"], each["dec"]]) for each in (ledger[alive], fitted))
    if all(np.array_equal(ledger[name][alive[before]], fitted[name][after]) for name in ("ra", "dec")):
        # The same places again, where even rows that coincide keep their numbers.
        return Numbered(ledger["number"][alive[before]][np.argsort(after)], ledger)
    old, new = same_sources(ledger[alive], fitted)
    ledger, fitted, fit = ledger.copy(), fitted.copy(), fits_in(ledger) + 1
    is_new = ~np.isin(np.arange(len(fitted)), new)
    fitted["number"][new] = ledger["number"][alive[old]]
    fitted["number"][is_new] = max(ledger["number"].max(initial=-1) + 1, first_free) + np.arange(is_new.sum())
    fitted["born"], fitted["parent"] = fit, nearest_number(fitted, ledger[alive], _RELATED)
    gone = np.delete(alive, old)
    ledger["ended"][gone], ledger["heir"][gone] = fit, nearest_number(ledger[gone], fitted, _RELATED)
    for name in _MEASURED:
        ledger[name][alive[old]] = fitted[name][new]
    return Numbered(fitted["number"], np.concatenate([ledger, fitted[is_new]]))


def fits_in(ledger: Array) -> int:
    return int(max(ledger["born"].max(initial=0), ledger["ended"].max(initial=0)))


def same_sources(old: Array, new: Array) -> tuple[Array, Array]:
    """The pairs of entries that are each other's nearest, and agree in their place and roughly in flux."""
    if not (len(old) and len(new)):
        return np.empty(0, int), np.empty(0, int)
    before, after = _points(old["ra"], old["dec"]), _points(new["ra"], new["dec"])
    distance, other = KDTree(after).query(before)
    is_same, twin = KDTree(before).query(after)[1][other] == np.arange(len(old)), new[other]
    is_same &= distance < np.clip(np.nan_to_num(3 * np.hypot(old["error"], twin["error"])), *_SAME_PLACE)
    is_same &= (
        np.linalg.norm(after[other] - _points(old["first_ra"], old["first_dec"]), axis=1) < _FARTHEST_DRIFT
    )
    low, high = np.minimum(old["flux"], twin["flux"]), np.maximum(old["flux"], twin["flux"])
    is_same &= ~(
        (high > _SAME_FLUX * low) & (high - low > _SAME_FLUX * np.hypot(old["dflux"], twin["dflux"]))
    )
    return np.flatnonzero(is_same), other[is_same]


def nearest_number(entries: Array, others: Array, reach: float) -> Array:
    """For each entry, the number of the nearest other within so many pixels; or `NONE`."""
    tree = KDTree(_points(others["ra"], others["dec"]))
    rows = tree.query(_points(entries["ra"], entries["dec"]), distance_upper_bound=reach)[1]
    return np.append(others["number"], NONE)[rows]


def _points(ra: Array, dec: Array) -> Array:
    """On a sphere on which distances are in pixels."""
    return unit_vectors(ra, dec) / PIXEL_RADIANS
