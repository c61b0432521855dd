"""What must be measured over the whole image before its subregions are fitted."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Image
from .interpolation import resized
from .loop import run_passes
from .observation import Observation, PsfModel, psf_at
from .psf import Psf
from .saturation import find_holes, fit_wings
from .scene import Scene
from .settings import FitSettings
from .sources import Sources
from .subregions import plan_subregions

_BRIGHT_PEAK = 1000  # times the pixel noise
_MOST_BRIGHT_STARS = 300  # in a subregion
_CELL = 32
_CELLS_ACROSS = 10


@dataclass(frozen=True)
class Calibration:
    bright_stars: Sources
    """Stars whose wings reach into other subregions; the saturated ones also seed their own."""
    psf_change: Image | None
    """To be added to the centre of the PSF."""


def calibrate(observation: Observation, psf: PsfModel, settings: FitSettings) -> Calibration:
    bands = len(observation.image)
    subregions = plan_subregions(observation.shape, settings)
    holes = find_holes(np.zeros(0) if observation.saturated is None else observation.saturated)
    seeds = Sources.at(*holes, np.zeros((len(holes[0]), bands)), saturated=True)
    stars = Sources.none(bands)
    for subregion in subregions:
        if (inside := seeds.inside(*subregion.primary)).any():
            stars += _saturated_stars(observation, psf_at(psf, *subregion.centre, bands), seeds[inside])
    if len(subregions) == 1:
        return Calibration(stars, None)  # the subregion sees every star itself
    central = psf_at(psf, observation.shape[1] / 2, observation.shape[0] / 2, bands)
    peaks = _bright_peaks(observation, central, _MOST_BRIGHT_STARS * len(subregions))
    return Calibration(stars + peaks, _psf_change(observation, central, peaks, settings))


def _saturated_stars(observation: Observation, psf: Psf, stars: Sources) -> Sources:
    for _ in range(6):
        stars, errors = fit_wings(observation.image, observation.weight, psf, stars, subtracted=False)
    # A hole with no wings around it is a defect.
    return stars[(stars.flux - 3 * errors[:, :-2]).max(1) > 0]


def _bright_peaks(observation: Observation, psf: Psf, most: int) -> Sources:
    """The brightest unsaturated peaks, brightest first, with fluxes good to about a tenth."""
    typical_weight = np.median(np.nan_to_num(observation.weight[:, ::16, ::16]), axis=(1, 2))
    band = int(typical_weight.argmax())
    image, (height, width) = observation.image[band], observation.shape
    level = np.nanmedian(image[::16, ::16]) + _BRIGHT_PEAK / np.sqrt(typical_weight[band] + 1e-30)
    row, column = np.divmod(np.flatnonzero(image > level), width)
    inside = (np.minimum(row, height - 1 - row) >= 3) & (np.minimum(column, width - 1 - column) >= 3)
    row, column = row[inside], column[inside]
    for down, across in np.delete(np.mgrid[-1:2, -1:2].reshape(2, -1).T, 4, axis=0):
        higher = image[row, column] > image[row + down, column + across]
        row, column = row[higher], column[higher]
    down, across = np.mgrid[-3:4, -3:4]
    pixels = slice(None), row[:, None, None] + down, column[:, None, None] + across
    clean = ((observation.weight[pixels] > 0) & np.isfinite(observation.image[pixels])).all((0, 2, 3))
    cutouts, row, column = observation.image[pixels][:, clean], row[clean], column[clean]
    rim = np.maximum(abs(down), abs(across)) == 3
    light = (cutouts - np.median(cutouts[..., rim], axis=-1)[..., None, None])[..., 2:5, 2:5].clip(1e-9)
    flux = light.sum((2, 3)).T / resized(psf.stamps, 1).sum((1, 2))
    x, y = (
        start + (light[band] * offset[2:5, 2:5]).sum((1, 2)) / light[band].sum((1, 2))
        for start, offset in ((column, across), (row, down))
    )
    return Sources.at(x, y, flux)[np.argsort(-flux[:, band])[:most]]


def _psf_change(observation: Observation, psf: Psf, peaks: Sources, settings: FitSettings) -> Image | None:
    """Fit a mosaic of the brightest stars, which tells as much about the PSF as the whole image does."""
    height, width = observation.shape
    peaks = peaks[peaks.inside(slice(0, height), slice(0, width), -_CELL / 2)]
    if observation.no_deblend is not None:
        peaks = peaks[observation.no_deblend[peaks.pixels] == 0]
    across = min(int(np.sqrt(len(peaks))), _CELLS_ACROSS)
    if across < 3 or not settings.refine_psf:
        return None
    row, column = (pixel[: across**2, None, None] for pixel in peaks.pixels)
    offset = np.arange(_CELL) - _CELL // 2
    cells, weights = (
        a[:, row + offset[:, None], column + offset] for a in (observation.image, observation.weight)
    )
    cells = cells - np.nanmedian(cells[..., ::2, ::2], axis=(2, 3), keepdims=True)

    def mosaic(pieces: Array) -> Image:
        grid = pieces.reshape(len(pieces), across, across, _CELL, _CELL)
        return grid.swapaxes(2, 3).reshape(len(pieces), across * _CELL, across * _CELL)

    scene = Scene(Observation(mosaic(cells), mosaic(weights)), Psf(psf.centre), FitSettings(min_passes=5, max_passes=5))
    run_passes(scene)
    return scene.psf_change
