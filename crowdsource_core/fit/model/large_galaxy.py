"""A galaxy that was fitted on the whole image: a disc and a bulge with one centre."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array

from .shapes import axis_ratio, major_angle

CELLS = 48
"""The binned pixels across the box in which it is fitted."""
BODY = 3
"""The half-light radii to its outline. They hold 96% of a disc, as a catalog's isophote does."""
FADE = 8
"""The binned pixels around that, in which its light fades out."""


class Start(NamedTuple):
    """What is known of a galaxy before its fit."""

    x: float
    y: float
    radius: float
    is_listed: bool
    """Whether a catalog's mask says that there is one."""


@dataclass(frozen=True)
class LargeGalaxy:
    start: Start
    geometry: Array
    """x and y; then ln r, e₁, e₂ and the form of the disc, and of the bulge. r is the geometric mean of the
    half-light ellipse's axes. A form runs from 0 for an exponential to 1 for de Vaucouleurs' profile."""
    flux: Array
    """(bands, components)."""
    binning: int
    corner: Array
    """The x and y of the first pixel of its box."""
    roughness: float = 0.15
    """The share of its light by which arms, bars and dust make it differ from the smooth profile."""
    error: Array | float = 0.0
    """Of each band's whole flux; NaN in a band with no data."""
    overflows: bool = False
    """Whether so much of it lies off the image that its flux is an extrapolation."""
    is_irregular: bool = False
    """Whether it is too unlike a disc and a bulge for its shape to be trusted."""
    band: int = 0
    """The one that shows it most clearly."""
    held_light: Array | None = None
    """If other images gave its geometry, which is then held, the light of each component in those."""
    held_geometry: Array | None = None
    """That geometry, from which only the two sizes may depart."""

    @property
    def x(self) -> float:
        return float(self.geometry[0])

    @property
    def y(self) -> float:
        return float(self.geometry[1])

    @property
    def shapes(self) -> Array:
        """ln r, e₁, e₂ and the form of each component."""
        return self.geometry[2:].reshape(2, 4)

    @property
    def is_held(self) -> bool:
        """Whether other images gave its geometry."""
        return self.held_geometry is not None

    @property
    def _light(self) -> Array:
        return self.flux.sum(0) if self.held_light is None else self.held_light

    def held(self, start: Start, geometry: Array) -> "LargeGalaxy":
        return replace(self, start=start, geometry=geometry, held_light=self._light, held_geometry=geometry)

    def in_wider_disc(self, factor: float) -> "LargeGalaxy":
        """The whole of a held galaxy as the bulge of an exponential disc that is so much wider."""
        size, e1, e2, form = self.shape[0]
        geometry = np.array([self.x, self.y, size + np.log(factor), e1, e2, 0, size, e1, e2, form])
        return replace(self.held(self.start, geometry), held_light=np.array([1.0, 0]))

    @cached_property
    def shape(self) -> Array:
        """Those of the whole galaxy, as one row. Each component counts by its light."""
        light = self._light + 1e-30
        return (light / light.sum() @ self.shapes)[None]

    @cached_property
    def radius(self) -> float:
        """Its half-light radius along the major axis, in pixels."""
        return float(np.exp(self.shape[0, 0]) / np.sqrt(axis_ratio(self.shape)[0]))

    @cached_property
    def extent(self) -> float:
        """The radius of its outer light: that of the disc, unless a wider bulge outshines that."""
        radii, light = np.exp(self.shapes[:, 0]) / np.sqrt(axis_ratio(self.shapes)), self._light
        return float(radii**2 @ light / (radii @ light)) if light.any() else float(radii[0])

    @property
    def bulge_flux(self) -> Array:
        """In each band, the light of de Vaucouleurs' profile and of a component well inside the rest."""
        inside = np.log(self.extent * np.sqrt(axis_ratio(self.shapes))) - self.shapes[:, 0]
        return self.flux @ np.maximum(self.shapes[:, 3], (inside / 0.4 - 0.25).clip(0, 1))

    def moved(self, dx: int, dy: int) -> "LargeGalaxy":
        step = np.array([dx, dy])
        start = self.start._replace(x=self.start.x + dx, y=self.start.y + dy)
        return replace(
            self,
            start=start,
            geometry=np.append(self.geometry[:2] + step, self.geometry[2:]),
            corner=self.corner + step,
        )

    def touches(self, shape: tuple[int, int]) -> bool:
        """Whether any of its light falls on an image."""
        first = self.corner - FADE * self.binning
        return bool(((first < shape[::-1]) & (first + (CELLS + 2 * FADE) * self.binning > 0)).all())

    def ellipse(self, points: Array) -> Array:
        """The x + iy of some points, given as seen face-on and in half-light radii."""
        major, ratio = self._axes
        return complex(self.x, self.y) + (points.real + 1j * points.imag * ratio) * major

    def distance(self, x: Array | float, y: Array | float) -> Array:
        """How far some places are from its centre, in half-light ellipses."""
        major, ratio = self._axes
        turned = np.divide(x - self.x + 1j * (y - self.y), major)
        return np.sqrt(turned.real**2 + (turned.imag / ratio) ** 2)

    @cached_property
    def _axes(self) -> tuple[complex, float]:
        """Half of its major axis, as x + iy; and its axis ratio."""
        return self.radius * np.exp(1j * major_angle(self.shape)[0]), axis_ratio(self.shape)[0]
