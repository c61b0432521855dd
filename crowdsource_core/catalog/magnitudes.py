"""Vega magnitudes and the survey's unit of flux, the Vega nanomaggy."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

ZERO_POINT = 22.5


def to_flux(magnitude: ArrayLike) -> NDArray[np.float64]:
    return 10 ** (0.4 * (ZERO_POINT - np.asarray(magnitude, float)))


def to_magnitude(flux: ArrayLike) -> NDArray[np.float64]:
    """The magnitude of a flux in nanomaggies; NaN where it is not positive."""
    flux = np.asarray(flux, float)
    return ZERO_POINT - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))
