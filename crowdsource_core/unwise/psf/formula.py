"""The built-in PSF: a formula for the WISE PSF in the detector's frame, averaged with its half turn.

    psf = exp(Fourier series in azimuth) + four diffraction spikes + two ghost rings

The coefficients in `coefficients.json` are written by `tools/fit_builtin_psf.py`.
"""

import json
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import resources

import numpy as np
from numpy.typing import NDArray

Grid = NDArray[np.float64]
Coefficients = Mapping[str, Sequence[float]]

RADIUS = 162

# Each term of the series is linear in log(1 + r) between these radii, in pixels.
PROFILE_RADII = (0, 1, 1.41, 2.1, 2.9, 4, 5, 6, 7, 8, 10, 14, 22, 31, 44, 65, 100, 125, 142, 162)
# The harmonics vanish at their first and last radius, so only those between have a coefficient.
HARMONIC_RADII = {
    2: (0, 1, 2, 3, 4.3, 6, 10, 30, 230),
    4: (1, 2, 3, 4.3, 6, 10, 30, 230),
    6: (1.5, 2.2, 3.2, 4.5, 7),
}


@cache
def builtin_coefficients() -> dict:
    """The fitted coefficients of each band under "bands", and their "version"."""
    return json.loads(
        resources.files("crowdsource_core.unwise.psf").joinpath("coefficients.json").read_text("utf-8")
    )


def draw_formula(coefficients: Coefficients) -> Grid:
    """The formula on the grid of the official models."""
    y, x = np.mgrid[: RADIUS + 1, -RADIUS : RADIUS + 1].astype(float)
    upper = evaluate_formula(coefficients, x, y)
    return np.vstack([upper[:0:-1, ::-1], upper])


def evaluate_formula(coefficients: Coefficients, x: Grid, y: Grid) -> Grid:
    """The formula at offsets (`x`, `y`) from the star, in pixels."""
    return _halo(x, y, coefficients) + _spikes(x, y, coefficients) + _ghosts(x, y, coefficients)


def _halo(x: Grid, y: Grid, coefficients: Coefficients) -> Grid:
    radius = np.hypot(x, y)
    log_radius = np.log1p(radius)
    direction = (x + 1j * y) / np.maximum(radius, 1e-9)
    series = np.interp(log_radius, np.log1p(PROFILE_RADII), coefficients["profile"], right=-np.inf)
    for order, radii in HARMONIC_RADII.items():
        wave = direction**order
        for name, part in (("cos", wave.real), ("sin", wave.imag)):
            series += part * np.interp(log_radius, np.log1p(radii), [0, *coefficients[f"{name}{order}"], 0])
    return np.exp(series)


def _spikes(x: Grid, y: Grid, coefficients: Coefficients) -> Grid:
    """Diagonal ridges that fade as a power law, beaded by the fringes of the secondary mirror's struts."""
    log_height, slope, imbalance = coefficients["spike_height"]
    period, coherence = coefficients["spike_fringes"]
    width, widening, tilt, splay = coefficients["spike_shape"]
    skirt_height, skirt_width = coefficients["spike_skirt"]
    diagonal = np.where(x * y >= 0, 1, -1)
    along = (np.abs(x) + np.abs(y)) / np.sqrt(2)
    across = (np.abs(x) - np.abs(y)) / np.sqrt(2) - (tilt * diagonal + splay) * along
    height = np.exp(log_height) * (along**2 + 1) ** (-slope / 2) * (1 + imbalance * diagonal)
    # The band's range of wavelengths washes the fringes out with distance.
    fringes = 1 - np.exp(-((along / coherence) ** 2)) * np.cos(2 * np.pi * along / period)
    skirt = skirt_height * _bell(across, skirt_width)
    return height * fringes * (_bell(across, width + widening * along) + skirt)


def _ghosts(x: Grid, y: Grid, coefficients: Coefficients) -> Grid:
    """The out-of-focus reflection: a ring on each side of the star, one from each scan direction."""
    log_height, distance, radius, width, flattening = coefficients["ghosts"]
    from_centre = np.hypot(np.abs(x) - distance, y * flattening)
    return np.exp(log_height) * _bell(from_centre - radius, width)


def _bell(offset: Grid, width: Grid | float) -> Grid:
    return np.exp(-0.5 * (offset / width) ** 2)
