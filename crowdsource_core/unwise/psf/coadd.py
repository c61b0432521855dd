"""The PSF of a coadd at a place on the sky."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.catalog.columns import FLUX_RADIUS
from crowdsource_core.errors import InputError

from ..grid.frame import TileFrame, unit_vectors
from .models import model_image, model_version
from .turning import TurnableImage

_ECLIPTIC_POLE = (270.0, 66.560708)  # RA and Dec
_SPREAD_ON_ECLIPTIC = 0.777
_LARGEST_SPREAD = 90.0
_LANCZOS = 8


class ScanGeometry(NamedTuple):
    """How the exposures at one place were turned, in degrees."""

    angle: float
    """Direction of ecliptic north, from +y towards −x."""
    spread: float
    """Full range of the exposures' directions about `angle`."""


def scan_geometry(frame: TileFrame, x: float, y: float) -> ScanGeometry:
    """The scan directions at pixel (`x`, `y`) of `frame`."""
    here, pole = unit_vectors(*frame.to_sky(x, y)), unit_vectors(*_ECLIPTIC_POLE)
    sin_latitude = float(here @ pole)
    cos_latitude = np.sqrt(max(1 - sin_latitude**2, 1e-12))
    # Great circles are straight on a gnomonic grid, so any step along the one to the pole gives the angle.
    a, b, c = here + 0.01 * pole
    x_ahead, y_ahead = frame.to_pixel(np.degrees(np.arctan2(b, a)), np.degrees(np.arctan2(c, np.hypot(a, b))))
    return ScanGeometry(
        angle=float(np.degrees(np.arctan2(x - x_ahead, y_ahead - y))),
        spread=float(min(_SPREAD_ON_ECLIPTIC / cos_latitude, _LARGEST_SPREAD)),
    )


def coadd_psf(
    band: str, frame: TileFrame, x: float, y: float, radius: int = 162, psf_dir: Path | None = None
) -> NDArray[np.float32]:
    """The PSF of a coadd at a place.

    Args:
        band: Its name, such as "w1".
        frame: The pixel grid of the tile or cutout.
        x, y: The place on that grid, in pixels from 0.
        radius: The pixels on each side of the centre; at least 9.
        psf_dir: A folder of the official PSF models; by default the built-in ones are used.

    Returns:
        A square of `2 * radius + 1` pixels, whose central 19×19 sum to 1. In W3 and W4, whose
        fluxes are total, the whole model does.

    Example:
        >>> round(float(coadd_psf("w1", tile_frame("1497p015"), 1024, 1024, radius=9).sum()), 3)
        1.0
    """
    if radius < FLUX_RADIUS:
        raise InputError(f"the PSF radius must be at least {FLUX_RADIUS} px, not {radius}")
    model = _turnable_model(band, psf_dir, model_version(band, psf_dir))
    psf = model.turned(*scan_geometry(frame, x, y), radius)
    for shifted, dx, dy in frame.band_shifts:
        if shifted == band:
            psf = _shifted(psf, dx, dy)
    psf /= model.light if BANDS[band].is_total else flux_box(psf).sum()
    return psf


def flux_box(psf: NDArray[np.floating]) -> NDArray[np.floating]:
    """The central 19×19 pixels."""
    span = slice(len(psf) // 2 - FLUX_RADIUS, len(psf) // 2 + FLUX_RADIUS + 1)
    return psf[span, span]


def _shifted(psf: NDArray[np.float32], dx: float, dy: float) -> NDArray[np.float32]:
    """Shift a PSF by Lanczos interpolation: a spline falls short of the shift of so narrow a one."""
    from scipy.ndimage import convolve1d

    for axis, shift in enumerate((dy, dx)):
        distance = np.arange(-_LANCZOS, _LANCZOS + 1) - shift
        taps = np.sinc(distance) * np.sinc(distance / _LANCZOS)
        psf = convolve1d(psf, taps / taps.sum(), axis, mode="nearest")
    return psf


@lru_cache(maxsize=4)
def _turnable_model(band: str, psf_dir: Path | None, version: object) -> TurnableImage:
    """A band's model, ready to turn. `version` is a cache key, so that a worker notices a replaced file."""
    image = model_image(band, psf_dir)
    return TurnableImage(
        (image + image[::-1, ::-1]) / 2, BANDS[band].binning
    )  # WISE scans in both directions
