"""A user's table of sources to measure, in the plane of the images."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from astropy.time import Time
from scipy.spatial import KDTree

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.columns import SKY_SHAPE
from crowdsource_core.errors import InputError
from crowdsource_core.fit.kernels.mesh import MAD_TO_SIGMA
from crowdsource_core.fit.model.shapes import major_sigma, sources_of
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.priors.known import GROWTH, Known
from crowdsource_core.fit.regions.targets import coincident_leaders
from crowdsource_core.io.headers import number
from crowdsource_core.io.positions import RA_NAMES, open_table, positions_in
from crowdsource_core.io.user_columns import user_columns
from crowdsource_core.io.user_table import UserTable
from crowdsource_core.unwise.light_curves import at_date

from .groups import Group, snr_of

_USUAL_ERROR = 0.2  # arcseconds along each axis, for a table that too few bright sources can judge
_BRIGHT, _FEWEST = 15, 8  # S/N, and sources


class Priors(NamedTuple):
    known: Known
    """The distinct ones."""
    which: Array
    """For each row of the table, its source among those."""
    u: Array
    v: Array
    """The place of each row in the plane."""
    on_sky: tuple[Array, Array] | None
    """Its RA and Dec, if the table gives those."""
    columns: pa.Table
    """Those of the table, which the catalog keeps."""


def read_priors(source: str | os.PathLike[str] | Any) -> UserTable:
    return open_table(source, "the priors", *RA_NAMES, "x")


def place_priors(table: UserTable, first: Group, groups: Sequence[Group]) -> Priors:
    """The places are `ra` and `dec`; or else `x` and `y` on the pixels of the `first` image."""
    sharpest, on_sky = groups[0], None
    plane, has_pixels = first.grid.plane, "x" in table and "y" in table
    if plane and (table.first_of(RA_NAMES) or not has_pixels):
        positions = at_date(positions_in(table), _date_of(sharpest))
        u, v = plane.from_icrs(*(on_sky := (positions.ra, positions.dec)))
    elif has_pixels:
        u, v = first.grid.to_plane(table.numbers("x"), table.numbers("y"))
    else:
        raise InputError(
            f"{table.name}: the images have no WCS, so it needs the columns x and y, in pixels from 0"
        )
    known, pixel = (
        _known(table, u, v, has_sky=plane is not None),
        sharpest.grid.scale * sharpest.field.binning,
    )
    leaders, near = np.arange(len(u)), np.flatnonzero(np.any([group.sees(known) for group in groups], axis=0))
    leaders[near] = near[coincident_leaders(u[near] / pixel, v[near] / pixel)]
    distinct, which = np.unique(leaders, return_inverse=True)
    error = max(_scatter(known[near], sharpest), _USUAL_ERROR * (on_sky is not None))
    known = replace(known, error=np.full(len(known), error))
    return Priors(known[distinct], which, u, v, on_sky, user_columns(table))


def _scatter(known: Known, group: Group) -> float:
    """The error of the places along each axis, if enough of them lie on the group's bright sources."""
    found = group.learnt.found
    is_bright = snr_of(found) > _BRIGHT
    stars = np.column_stack(group.to_plane(found["x"][is_bright], found["y"][is_bright]))
    places = np.column_stack([known.sources.x, known.sources.y])
    apart, nearest = KDTree(places).query(stars, distance_upper_bound=group.fwhm)
    offsets = stars[is_near := np.isfinite(apart)] - places[nearest[is_near]]
    if len(offsets) < _FEWEST:
        return 0.0
    return float(MAD_TO_SIGMA * np.median(np.abs(offsets - np.median(offsets, axis=0))))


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
    largest = np.where(is_sound, GROWTH * major_sigma(sources), np.inf)
    return replace(points, sources=sources, largest=largest).seen_at(snr)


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
