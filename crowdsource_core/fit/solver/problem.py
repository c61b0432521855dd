"""The seam between the loop and the solvers."""

from dataclasses import dataclass

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..model.image_groups import ImageGroup


@dataclass(frozen=True, kw_only=True)
class LinearProblem:
    """Find the changes of flux, position and sky that best explain the residuals of some image groups.

    A source's parameters are its flux in each band, then x and y. Each change is held back by
    `damping` times its own diagonal of the normal matrix, and each shift by a prior of one pixel.
    """

    groups: tuple[ImageGroup, ...]
    x: Array
    y: Array
    flux: Array
    """Scales the derivatives by position; zero holds a source in place."""
    sky_terms: Image | None = None
    """Basis images of the first group, (K, bands, rows, columns)."""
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
