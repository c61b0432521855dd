"""PSF objects in the published program's convention, where x is the row."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from crowdsource_core.arrays import Array
from crowdsource_core.catalog.columns import FLUX_RADIUS
from crowdsource_core.errors import InputError
from crowdsource_core.fit.kernels.interpolation import resized, sampling_matrix


class SimplePSF:
    """One centred, odd, square stamp for the whole image. Its central 19×19 pixels are scaled to sum to 1."""

    fitfun: Any = None
    """It may be set, and is not used: `fit_im` refines the PSF in its own way."""

    def __init__(self, stamp: ArrayLike) -> None:
        stamp = np.asarray(stamp, np.float32)
        if stamp.ndim != 2 or stamp.shape[0] != stamp.shape[1] or len(stamp) % 2 == 0:
            raise InputError(f"the PSF must be an odd, square stamp, but has the shape {stamp.shape}")
        if not (light := resized(stamp[None], FLUX_RADIUS).sum()) > 0:
            raise InputError(f"the PSF must be finite, with light within {FLUX_RADIUS} pixels of its centre")
        self.stamp = stamp / light

    def __call__(self, x: ArrayLike, y: ArrayLike, stampsz: int | None = None) -> Array:
        """The stamp, `stampsz` across, about the nearest pixel to a source at each row x and column y."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        side = stampsz or len(self.stamp)
        stamps, steps = np.empty((*x.shape, side, side), np.float32), np.arange(side) - side // 2
        for index in np.ndindex(x.shape):
            stamp = self._stamp_at(float(x[index]), float(y[index]))
            down, across = (
                sampling_matrix(steps - (at - np.round(at)), len(stamp) // 2) for at in (x[index], y[index])
            )
            stamps[index] = down @ stamp @ across.T
        return stamps

    def _stamp_at(self, row: float, column: float) -> Array:
        return self.stamp


class FittedPSF(SimplePSF):
    """The PSF that each subregion found, given the x and y of their middles in our own convention."""

    def __init__(self, stamps: Array, centres: Array) -> None:
        self._stamps, self._centres = stamps, centres
        self.stamp = self._stamp_at(*centres.mean(0)[::-1])  # at the scale of the PSF that was given

    def _stamp_at(self, row: float, column: float) -> Array:
        return self._stamps[np.linalg.norm(self._centres - (column, row), axis=1).argmin()]


def wise_psf_fit(*_: Any, **__: Any) -> NoReturn:
    """Scripts name this as a PSF's `fitfun`, which `fit_im` does not call."""
    raise InputError("wise_psf_fit cannot be called by itself; fit_im(..., refit_psf=True) refines the PSF")
