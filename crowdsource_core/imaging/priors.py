"""A user's table of sources to measure, in the plane of the images."""

import os
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from astropy.time import Time

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.columns import SKY_SHAPE
from crowdsource_core.errors import InputError
from crowdsource_core.fit.model.shapes import major_sigma, sources_of
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.priors.known import Known
from crowdsource_core.fit.regions.targets import coincident_leaders
from crowdsource_core.io.headers import number
from crowdsource_core.io.positions import RA_NAMES, open_table, positions_in
from crowdsource_core.io.user_columns import user_columns
from crowdsource_core.io.user_table import UserTable
from crowdsource_core.unwise.light_curves import at_date

from .groups import Group


class Priors(NamedTuple):
    known: Known
    """The distinct ones."""
    which: Array
    """For each row of the table, its source among those."""
    u: Array
    v: Array
    """The place of each row in the plane."""
    columns: pa.Table
    """Those of the table, which the catalog keeps."""


def read_priors(source: str | os.PathLike[str] | Any) -> UserTable:
    return open_table(source, "the priors", *RA_NAMES, "x")


def place_priors(table: UserTable, first: Group, sharpest: Group) -> Priors:
    """The places are `ra` and `dec`; or else `x` and `y` on the pixels of the `first` image."""
    plane, has_pixels = first.grid.plane, "x" in table and "y" in table
    if plane and (table.first_of(RA_NAMES) or not has_pixels):
        positions = at_date(positions_in(table), _date_of(sharpest))
        u, v = plane.from_icrs(positions.ra, positions.dec)
    elif has_pixels:
        u, v = first.grid.to_plane(table.numbers("x"), table.numbers("y"))
    else:
        raise InputError(
            f"{table.name}: the images have no WCS, so it needs the columns x and y, in pixels from 0"
        )
    x, y = sharpest.to_fit(u, v)
    leaders, near = np.arange(len(u)), np.flatnonzero(sharpest.grid.contains(*sharpest.grid.to_pixels(u, v)))
    leaders[near] = near[coincident_leaders(x[near], y[near])]
    distinct, which = np.unique(leaders, return_inverse=True)
    return Priors(_known(table, u, v, has_sky=plane is not None)[distinct], which, u, v, user_columns(table))


def _known(table: UserTable, u: Array, v: Array, *, has_sky: bool) -> Known:
    """Points, unless the table has our shapes. Those of a tile are on the sky, and those of `fit` in both."""
    is_of_tile = "coadd_id" in table
    names = (
        [column.name for column in SKY_SHAPE] if has_sky and not is_of_tile else ["radius", "position_angle"]
    )
    needed = dict(zip(("radius", "position_angle"), names, strict=True)) | {
        name: name for name in ("axis_ratio", "spergel_index")
    }
    points = Known.at(u, v)
    if not all(name in table for name in needed.values()) or (is_of_tile and not has_sky):
        return points
    shapes = {own: table.numbers(name) for own, name in needed.items()}
    is_sound = np.isfinite(np.sum([*shapes.values()], axis=0)) & (shapes["radius"] >= 0)
    is_sound &= (shapes["axis_ratio"] > 0) & (shapes["axis_ratio"] <= 1) & (shapes["spergel_index"] > -1)
    if len(wrong := np.flatnonzero(~is_sound & (shapes["radius"] != 0) & ~np.isnan(shapes["radius"]))):
        raise InputError(
            f"{table.name}, {table.place(wrong[0])}: {', '.join(needed.values())} describe no galaxy"
        )
    shapes = {name: np.where(is_sound, values, name == "axis_ratio") for name, values in shapes.items()}
    sources: Sources = sources_of(shapes | {"x": u, "y": v}, points.sources.flux)
    snr = table.numbers("snr_joint") if "snr_joint" in table else np.zeros(len(u))
    return Known(sources, points.error, np.where(is_sound, 2 * major_sigma(sources), np.inf)).seen_at(snr)


def _date_of(group: Group) -> float:
    """The MJD of a group's first image, or NaN."""
    header = group.field.bands[0].header
    for key in ("MJD-AVG", "MJD-OBS", "MJD_OBS"):
        if np.isfinite(mjd := number(header.get(key))):
            return mjd
    try:
        return float(Time(header.get("DATE-OBS")).mjd)
    except (ValueError, TypeError):
        return np.nan
