"""The kinds of source. Each is a model: its parameters, their priors, and how it is drawn.

Every source has a flux in each band, x and y. An extended one also has a *shape*, which starts with ln σ,
e₁ and e₂, as far as it has them. Its second moments are then σ² [[s + e₁, e₂], [e₂, s − e₁]], where
s² = 1 + e₁² + e₂². Any further parameters are the kind's own.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.simd import borrowing
from .spergel import INDICES, half_light_table, spergel_spectrum

_SHAPE_SCATTER = 0.6  # of e₁, e₂ and ln a about zero: discs at any tilt, and exponential to de Vaucouleurs


class Prior(NamedTuple):
    """A Gaussian with limits. That of ln σ is centred as the field's galaxies are, and any other on zero."""

    precision: float
    lowest: float
    highest: float


class Kind:
    """A point source, and the base of the other kinds. Its methods take the shapes of a batch of sources."""

    parameters: tuple[str, ...] = ()
    """The names of those in its shape."""
    spectrum: Any = None
    """A kernel of (shape, grid, factors), where `grid` holds 1, kx, ky, kx², ky² and kx·ky.

    It puts the profile's real spectrum in `factors[0]`. If there are more planes, they get that times kx,
    that times ky, and its derivative by each parameter.
    """
    is_saturated = False
    """Its core has no data, so it is fitted from its wings and not by the linear solver."""

    def priors(self, psf_width: float, box: int, size_precision: float) -> list[Prior]:
        """The priors of its parameters in a box of that side. The field's galaxies give `size_precision`."""
        return []

    def half_light_radius(self, shape: Array) -> Array | float:
        """The radius that holds half of the light, in units of σ."""
        return 0.0

    def spergel_index(self, shape: Array) -> Array | float:
        return 0.0

    def cusp(self, shape: Array) -> Array | float:
        """The spectrum at the scale of a pixel."""
        return 0.0


class SaturatedStar(Kind):
    is_saturated = True


class Galaxy(Kind):
    parameters = "ln σ", "e₁", "e₂", "ln a"
    spectrum = staticmethod(spergel_spectrum)

    def priors(self, psf_width: float, box: int, size_precision: float) -> list[Prior]:
        ellipticity = Prior(_SHAPE_SCATTER**-2, -4, 4)
        size = Prior(size_precision, np.log(psf_width / 20), np.log(box / 6))
        return [size, ellipticity, ellipticity, Prior(_SHAPE_SCATTER**-2, *np.log(INDICES))]

    def half_light_radius(self, shape: Array) -> Array:
        return np.interp(shape[:, 3], *half_light_table())

    def spergel_index(self, shape: Array) -> Array:
        return np.expm1(shape[:, 3])

    def cusp(self, shape: Array) -> Array:
        square, index = np.exp(2 * shape[:, 0]), np.exp(shape[:, 3])
        return (1 + np.pi**2 * square / (2 * index)) ** -index


KINDS: list[Kind] = []
"""A source's `kind` is an index into this."""


@borrowing
def fill_spectrum(kind: int, shape: Array, grid: Image, factors: Image) -> None:
    """The `spectrum` of any kind; `add_kind` extends it. That of a point is flat."""
    for index in np.ndindex(factors.shape):
        factors[index] = grid[index]


def add_kind(kind: Kind) -> int:
    """Make a kind known, and return its number. It must come before the first fit, which compiles them."""
    global fill_spectrum
    number, spectrum, others = len(KINDS), kind.spectrum, fill_spectrum

    def choose(kind: int, shape: Array, grid: Image, factors: Image) -> None:
        if kind == number:
            spectrum(shape, grid, factors)
        else:
            others(kind, shape, grid, factors)

    KINDS.append(kind)
    shape_counts.cache_clear()
    if spectrum:
        choose.__qualname__ = f"fill_spectrum_{number}"  # numba would confuse namesakes from its cache
        fill_spectrum = borrowing(choose)
    return number


@cache
def shape_counts() -> Array:
    """The number of parameters in the shape of each kind."""
    return np.array([len(kind.parameters) for kind in KINDS])


POINT, SATURATED, GALAXY = map(add_kind, (Kind(), SaturatedStar(), Galaxy()))
LARGE_GALAXY = add_kind(Kind())
"""The row of a galaxy that was fitted on the whole image. A subregion draws only its nucleus, as a point."""
