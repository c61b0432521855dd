"""The shapes of galaxies: elliptical Spergel profiles.

The spectrum is (1 + kᵀCk / 2a)⁻ᵃ, where C holds the second moments. An index a of 1.5 is an exponential disc,
0.4 is close to de Vaucouleurs' profile, and a large one is a Gaussian. A *shape* is four numbers:
ln σ, e₁, e₂ and ln a, with C = σ² [[s + e₁, e₂], [e₂, s − e₁]] and s² = 1 + e₁² + e₂².
"""

from dataclasses import replace
from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Columns

from .psf import Psf
from .sources import POINT, Sources, point_shapes

INDICES = 0.25, 6.0
"""The least and the greatest a."""


def major_sigma(shape: Array) -> Array:
    return np.exp(shape[:, 0]) / np.sqrt(axis_ratio(shape))


def axis_ratio(shape: Array) -> Array:
    square = shape[:, 1] ** 2 + shape[:, 2] ** 2
    return 1 / (np.sqrt(square) + np.sqrt(1 + square))


def major_angle(shape: Array) -> Array:
    """Radians from +x towards +y."""
    return np.arctan2(shape[:, 2], shape[:, 1]) / 2


def shape_columns(shape: Array) -> Columns:
    """Shapes as a catalog gives them. The angle is in degrees from +y towards −x."""
    extended = shape[:, 0] > POINT
    columns = {
        "radius": major_sigma(shape) * np.interp(shape[:, 3], *_half_light_table()) * extended,
        "axis_ratio": axis_ratio(shape),
        "position_angle": (np.degrees(major_angle(shape)) + 90) % 180 * extended,
        "spergel_index": np.expm1(shape[:, 3]),
    }
    return {name: values.astype(np.float32) for name, values in columns.items()} | {"extended": extended}


def shape_of(columns: Columns) -> Array:
    """The inverse of `shape_columns`."""
    index, ratio = np.log1p(columns["spergel_index"]), columns["axis_ratio"]
    sigma = columns["radius"] / np.interp(index, *_half_light_table()) * np.sqrt(ratio)
    e = -np.sinh(-np.log(ratio)) * np.exp(2j * np.radians(columns["position_angle"]))
    return np.column_stack([np.log(sigma.clip(1e-30), dtype=float).clip(POINT), e.real, e.imag, index])


def resolved_share(shape: Array, psf: Psf) -> Array:
    """The part of an image's second moment that is the galaxy's own."""
    return 1 / (1 + psf.width**2 * np.exp(-2 * shape[:, 0]))


def is_large(sources: Sources, psf: Psf) -> Array:
    """Which are so well resolved that arms and knots may show: their `resolved_share` is over ¾."""
    return sources.shape[:, 0] > np.log(3**0.5 * psf.width)


def point_flux(sources: Sources, psf: Psf) -> Array:
    """Roughly what a PSF fitted to each source would find; exact for points."""
    return sources.flux / (1 + np.exp(2 * sources.shape[:, :1].astype(np.float32)) / (2 * psf.width**2))


def as_points(sources: Sources, psf: Psf) -> Sources:
    return replace(sources, flux=point_flux(sources, psf), shape=point_shapes(len(sources)))


def as_galaxies(sources: Sources, sigma: Array) -> Sources:
    """Points become round galaxies of these sizes."""
    shape = np.log(sigma)[:, None] * [1, 0, 0, 0]
    return replace(sources, shape=np.where(sources.extended[:, None], sources.shape, shape))


def joined(host: Sources, guest: Sources, colour: Array, psf: Psf) -> Sources:
    """One galaxy with the flux, centre and elongation of each pair; or with its host's shape, if any."""
    share = guest.flux @ colour / ((host.flux + guest.flux) @ colour)
    apart = guest.x - host.x + 1j * (guest.y - host.y)
    minor, stretch = (0.3 * psf.width) ** 2, share * (1 - share) * apart**2
    square = np.sqrt(minor * (minor + np.abs(stretch)))
    e = stretch / (2 * square)
    shape = np.column_stack([np.log(square) / 2, e.real, e.imag, np.zeros(len(host))])
    moved = host.moved(share * apart.real, share * apart.imag, guest.flux)
    return replace(moved, shape=np.where(host.extended[:, None], host.shape, shape))


def split(galaxies: Sources, psf: Psf) -> tuple[Sources, Sources]:
    """Two points with each galaxy's flux, centre and elongation, the brighter first."""
    stretch = major_sigma(galaxies.shape) ** 2 * (1 - axis_ratio(galaxies.shape) ** 2)
    distance = np.clip(2 * np.sqrt(stretch), 1.8 * psf.width, 4 * psf.width)
    step, share = (
        distance * np.exp(1j * major_angle(galaxies.shape)),
        (stretch / distance**2).clip(0.01, 0.45),
    )
    points = replace(as_points(galaxies, psf), flux=galaxies.flux)
    host, guest = (
        points.moved(part * step.real, part * step.imag, -np.abs(part)[:, None] * points.flux)
        for part in (-share, 1 - share)
    )
    return host, guest


@cache
def _half_light_table() -> tuple[Array, Array]:
    """The half-light radius in σ, against ln a. The profile is Gaussians of Gamma-distributed variances."""
    index, radius = np.geomspace(*INDICES, 24)[:, None], np.linspace(0.1, 1.3, 60)
    variance = np.geomspace(1e-12, 100, 600)
    share = variance**index * np.exp(-index * variance)
    beyond = share / share.sum(1, keepdims=True) @ np.exp(-(radius**2) / (2 * variance[:, None]))
    return np.log(index[:, 0]), np.array([np.interp(-0.5, -each, radius) for each in beyond])
