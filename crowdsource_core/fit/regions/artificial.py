"""Artificial stars: adding them to a subregion, fitting it again, and seeing which come back."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..kernels.pairs import close_pairs
from ..model.data import MARGIN
from ..model.drawing import add_stamps
from ..model.sources import Sources
from ..observation import Observation, PsfModel
from ..settings import FitSettings
from .calibration import Calibration
from .subregion_fit import FitResult, fitted_scene
from .subregions import Subregion

_SHARE = 0.08  # of the real rows; about half are found, so they hardly add to the crowding
_SPACING = 15, 24  # the least and the most, in pixels
_CLEARANCE = 4  # pixels from the side of a star's square, so that no two blend
_LIMIT_SNR = 4.0  # about half are found here
_AROUND_LIMIT, _BRIGHTER = (-1.8, 1.2), (-5.0, -1.8)  # magnitudes from the limit
_BRIGHTER_SHARE = 0.2
_COLOUR_SNR = 20, 100  # of the sources that lend their colours: the faintest that have good ones
_FLUX_FACTOR = 3.0


def recover_stars(
    cutout: Observation,
    psf: PsfModel,
    calibration: Calibration,
    subregion: Subregion,
    settings: FitSettings,
    real: FitResult,
    *,
    shot_noise: Array,
    reach: float,
    rng: np.random.Generator,
) -> Columns:
    """Each star's `x`, `y` and `flux`, whether it is `found` in each band, and its `flux_found`.

    They are drawn with the PSF of the `real` fit, about its limit, and in the colours of its sources.
    """
    assert real.psf is not None
    stars = _choose_stars(cutout, subregion, real, rng)
    light = np.zeros_like(cutout.image)
    add_stamps(light, real.psf[0], stars.moved(*np.negative(subregion.origin)), 1e-3 * _sigma(cutout))
    variance = shot_noise[:, None, None].astype(np.float32) ** 2 * light.clip(0)
    image = cutout.image + light + np.sqrt(variance) * rng.standard_normal(light.shape, np.float32)
    cutout = replace(cutout, image=image, weight=cutout.weight / (1 + cutout.weight * variance))
    scene = fitted_scene(cutout, psf, calibration, subregion, settings)
    rows = scene.model.sources.moved(*np.subtract(subregion.origin, MARGIN))
    rivals = Sources.at(real.columns["x"], real.columns["y"], np.nan_to_num(real.columns["flux_model"]))
    found = np.column_stack([_match(stars, rivals, rows, band, reach) for band in range(len(light))])
    flux = np.append(rows.flux, np.full((1, len(light)), np.nan), axis=0)[found, np.arange(len(light))]
    return {"x": stars.x, "y": stars.y, "flux": stars.flux, "found": found >= 0, "flux_found": flux}


def _choose_stars(
    cutout: Observation, subregion: Subregion, real: FitResult, rng: np.random.Generator
) -> Sources:
    """One in each square of a shifted grid, wherever the primary part has data."""
    corner, sides = np.array([(span.start, span.stop - span.start) for span in subregion.primary]).T
    spacing = np.sqrt(sides.prod() / (_SHARE * len(real.columns["x"]) + 1)).clip(*_SPACING)
    squares = np.indices((sides // spacing + 2).astype(int)).reshape(2, -1) - rng.random((2, 1))
    y, x = corner[:, None] + squares * spacing + rng.uniform(_CLEARANCE, spacing - _CLEARANCE, squares.shape)
    is_bright = rng.random(len(x)) < _BRIGHTER_SHARE
    magnitude = np.where(is_bright, rng.uniform(*_BRIGHTER, len(x)), rng.uniform(*_AROUND_LIMIT, len(x)))
    flux = rng.choice(_fluxes_at_the_limit(cutout, real), len(x)) * 10 ** (-0.4 * magnitude[:, None])
    stars = Sources.at(x, y, flux)
    stars = stars[stars.inside(*subregion.primary)]
    weight = cutout.weight[:, *stars.moved(*np.negative(subregion.origin)).pixels]
    return stars[weight.sum(0) > 0]


def _fluxes_at_the_limit(cutout: Observation, real: FitResult) -> Array:
    """In the colours of the real sources, or in all bands alike if there are none."""
    assert real.psf is not None
    flux, errors = real.columns["flux"].astype(float), real.columns["dflux_total"]
    alone = _sigma(cutout) / np.sqrt((real.psf[0] ** 2).sum((1, 2)))
    error = np.array(
        [np.median([*each[np.isfinite(each)], least]) for each, least in zip(errors.T, alone, strict=True)]
    )
    snr = flux[:, error.argmin()] / error.min()
    flux = flux[(snr > _COLOUR_SNR[0]) & (snr < _COLOUR_SNR[1]) & (flux > 0).all(1)]
    colours = np.append(flux, np.ones((1, len(error))), axis=0)
    return colours * _LIMIT_SNR / np.linalg.norm(colours / error, axis=1, keepdims=True)


def _sigma(cutout: Observation) -> Array:
    return np.array(
        [np.median(band[band > 0]) ** -0.5 if band.any() else 1e15 for band in cutout.weight[:, ::2, ::2]]
    )


def _match(stars: Sources, rivals: Sources, rows: Sources, band: int, reach: float) -> Array:
    """Each star's row, or −1. A row goes to the nearest source of like flux, which may be a real one."""
    sources = stars + rivals
    both = sources + rows
    first, second, distance = close_pairs(both.x, both.y, reach)
    source, row = np.sort([first, second], axis=0)[:, np.argsort(distance, kind="stable")]
    true, fitted = both.flux[source, band], both.flux[row, band]
    alike = (fitted * _FLUX_FACTOR > true) & (fitted < true * _FLUX_FACTOR)
    alike &= (source < len(sources)) & (row >= len(sources))
    found, taken = np.full(len(sources), -1), set()
    for one, other in zip(source[alike].tolist(), (row[alike] - len(sources)).tolist(), strict=True):
        if found[one] < 0 and other not in taken:
            found[one] = other
            taken.add(other)
    return found[: len(stars)]
