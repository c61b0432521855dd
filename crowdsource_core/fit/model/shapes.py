"""The sizes and shapes of sources, and the changes between points, pairs and galaxies."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns

from .kinds import GALAXY, POINT
from .psf import Psf
from .sources import Sources
from .spergel import half_light_table


def major_sigma(sources: Sources) -> Array:
    """The σ along the major axis, in pixels; zero for a point."""
    return np.exp(sources.shape[:, 0]) / np.sqrt(axis_ratio(sources.shape)) * sources.extended


def axis_ratio(shape: Array) -> Array:
    square = shape[:, 1] ** 2 + shape[:, 2] ** 2
    return 1 / (np.sqrt(square) + np.sqrt(1 + square))


def major_angle(shape: Array) -> Array:
    """The angle of the major axis, in radians from +x towards +y."""
    return np.arctan2(shape[:, 2], shape[:, 1]) / 2


def position_angle(shape: Array) -> Array:
    """The same in degrees from +y towards −x."""
    return (np.degrees(major_angle(shape)) + 90) % 180


def shape_columns(sources: Sources) -> Columns:
    """Shapes as a catalog gives them."""
    columns = {
        "radius": major_sigma(sources) * sources.by_kind(lambda kind, shape: kind.half_light_radius(shape)),
        "axis_ratio": axis_ratio(sources.shape),
        "position_angle": position_angle(sources.shape) * sources.extended,
        "spergel_index": sources.by_kind(lambda kind, shape: kind.spergel_index(shape)),
    }
    return {name: values.astype(np.float32) for name, values in columns.items()} | {
        "extended": sources.extended
    }


def sources_of(columns: Columns, flux: Array) -> Sources:
    """The points and galaxies that a catalog's rows describe: the inverse of `shape_columns`."""
    index, ratio = np.log1p(columns["spergel_index"]), columns["axis_ratio"]
    sigma = columns["radius"] / np.interp(index, *half_light_table()) * np.sqrt(ratio)
    e, extended = -np.sinh(-np.log(ratio)) * np.exp(2j * np.radians(columns["position_angle"])), sigma > 0
    shape = np.column_stack([np.log(sigma.clip(1e-30), dtype=float), e.real, e.imag, index])
    points = Sources.at(columns["x"], columns["y"], flux)
    return points.shaped(np.where(extended, GALAXY, POINT), np.where(extended[:, None], shape, 0))


def resolved_share(sources: Sources, psf: Psf) -> Array:
    """The part of an image's second moment that is the source's own."""
    return sources.extended / (1 + psf.width**2 * np.exp(-2 * sources.shape[:, 0]))


def is_large(sources: Sources, psf: Psf) -> Array:
    """Which are so well resolved that arms and knots may show: their `resolved_share` is over ¾."""
    return sources.extended & (sources.shape[:, 0] > np.log(3**0.5 * psf.width))


def point_flux(sources: Sources, psf: Psf) -> Array:
    """Roughly what a PSF fitted to each source would find; exact for points."""
    square = np.exp(2 * sources.shape[:, :1].astype(np.float32)) * sources.extended[:, None]
    return sources.flux / (1 + square / (2 * psf.width**2))


def as_points(sources: Sources, psf: Psf) -> Sources:
    return replace(sources.shaped(POINT), flux=point_flux(sources, psf))


def as_galaxies(sources: Sources, shape: Array) -> Sources:
    """Make galaxies of points, with these first parameters. Extended sources stay as they are."""
    return sources.shaped(GALAXY, shape).with_rows(sources.extended, sources[sources.extended])


def joined(primary: Sources, companion: Sources, colour: Array, psf: Psf) -> Sources:
    """One galaxy with the flux, centre and elongation of each pair; or with its primary's shape, if any."""
    share = companion.flux @ colour / ((primary.flux + companion.flux) @ colour)
    apart = companion.x - primary.x + 1j * (companion.y - primary.y)
    minor, stretch = (0.3 * psf.width) ** 2, share * (1 - share) * apart**2
    square = np.sqrt(minor * (minor + np.abs(stretch)))
    e = stretch / (2 * square)
    moved = primary.moved(share * apart.real, share * apart.imag, companion.flux)
    return as_galaxies(moved, np.column_stack([np.log(square) / 2, e.real, e.imag]))


def split(galaxies: Sources, psf: Psf) -> tuple[Sources, Sources]:
    """Two points with each galaxy's flux, centre and elongation, the brighter first."""
    stretch = major_sigma(galaxies) ** 2 * (1 - axis_ratio(galaxies.shape) ** 2)
    distance = np.clip(2 * np.sqrt(stretch), 1.8 * psf.width, 4 * psf.width)
    step, share = (
        distance * np.exp(1j * major_angle(galaxies.shape)),
        (stretch / distance**2).clip(0.01, 0.45),
    )
    points = replace(as_points(galaxies, psf), flux=galaxies.flux)
    primary, companion = (
        points.moved(part * step.real, part * step.imag, -np.abs(part)[:, None] * points.flux)
        for part in (-share, 1 - share)
    )
    return primary, companion
