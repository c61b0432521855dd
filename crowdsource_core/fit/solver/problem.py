"""The seam between the loop and the solvers."""

from dataclasses import dataclass

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..model.stamps import Stamps


@dataclass(frozen=True, kw_only=True)
class LinearProblem:
    """Find the changes of flux, position and sky that best explain a residual image.

    A source's parameters are its flux in each band, then x and y. Each change is held back by
    `damping` times its own diagonal of the normal matrix, and each shift by a prior of one pixel.
    """

    residual: Image
    weight: Image
    stamps: Stamps
    x: Array
    y: Array
    flux: Array
    """Scales the derivatives by position; zero holds a source in place."""
    sky_terms: Image | None = None
    """Basis images, (K, bands, rows, columns)."""
    damping: float = 0.0
    tolerance: float = 1e-2
    reach: float = np.inf
    """A solver may ignore the overlap of sources farther apart than this."""


@dataclass(frozen=True)
class Step:
    sources: Array
    """The change of each parameter, (sources, bands + 2)."""
    sky: Array
    """The amount of each sky term, (K, bands)."""
