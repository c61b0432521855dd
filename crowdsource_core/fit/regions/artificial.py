"""Artificial stars: adding them to a subregion, fitting it again, and seeing which come back."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Box, Columns, Image

from ..kernels.pairs import close_pairs
from ..model.drawing import add_stamps
from ..model.sources import Sources
from ..observation import Observation
from .subregion_fit import Cutout, FitResult, fitted_scene, from_canvas
from .subregions import Subregion

_SHARE = 0.08  # of the real rows; about half are found, so they hardly add to the crowding
_SPACING = 15, 24  # the least and the most, in pixels
_CLEARANCE = 4  # pixels from the side of a star's square, so that no two blend
_LIMIT_SNR = 4.0  # about half are found here
_AROUND_LIMIT, _BRIGHTER = (-1.8, 1.2), (-5.0, -1.8)  # magnitudes from the limit
_BRIGHTER_SHARE = 0.2
_COLOUR_SNR = 20, 100  # of the sources that lend their colours: the faintest that have good ones
_FLUX_FACTOR = 3.0


def star_grid(box: Box, spacing: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """The x and y of a random place in each square of a shifted grid, which reaches beyond the box."""
    corner, sides = np.array([(span.start, span.stop - span.start) for span in box]).T
    squares = np.indices((sides // spacing + 2).astype(int)).reshape(2, -1) - rng.random((2, 1))
    y, x = corner[:, None] + squares * spacing + rng.uniform(_CLEARANCE, spacing - _CLEARANCE, squares.shape)
    return x, y


def inject_stars(
    image: Image, weight: Image, psf: Image, stars: Sources, shot_noise: Array, rng: np.random.Generator
) -> tuple[Image, Image]:
    """The images with the stars' light and its shot noise; and the variance of that noise."""
    light = np.zeros_like(image)
    add_stamps(light, psf, stars, 1e-3 * _sigma(weight))
    variance = shot_noise[:, None, None].astype(np.float32) ** 2 * light.clip(0)
    return image + light + np.sqrt(variance) * rng.standard_normal(light.shape, np.float32), variance


def recover_stars(
    cutout: Cutout, real: FitResult, *, shot_noise: Array, reach: float, rng: np.random.Generator
) -> Columns:
    """Each star's `x`, `y` and `flux`, whether it is `found` in each band, and its `flux_found`.

    They are drawn with the PSF of the `real` fit, about its limit, and in the colours of its sources.
    """
    assert real.psf is not None
    seen, subregion, bands = cutout.observation, cutout.subregion, len(shot_noise)
    stars = _choose_stars(seen, subregion, real, rng)
    placed = stars.moved(*np.negative(subregion.origin))
    image, variance = inject_stars(seen.image, seen.weight, real.psf[0], placed, shot_noise, rng)
    seen = replace(seen, image=image, weight=np.divide(seen.weight, 1 + seen.weight * variance))
    rows = from_canvas(fitted_scene(replace(cutout, observation=seen)).model.sources, subregion)
    rivals = Sources.at(real.columns["x"], real.columns["y"], np.nan_to_num(real.columns["flux_model"]))
    found = np.column_stack([_match(stars, rivals, rows, band, reach) for band in range(bands)])
    flux = np.append(rows.flux, np.full((1, bands), np.nan), axis=0)[found, np.arange(bands)]
    return {"x": stars.x, "y": stars.y, "flux": stars.flux, "found": found >= 0, "flux_found": flux}


def _choose_stars(
    cutout: Observation, subregion: Subregion, real: FitResult, rng: np.random.Generator
) -> Sources:
    """Place a star in each square of a shifted grid, wherever the primary part has data."""
    area = np.prod([span.stop - span.start for span in subregion.primary])
    spacing = np.sqrt(area / (_SHARE * len(real.columns["x"]) + 1)).clip(*_SPACING)
    x, y = star_grid(subregion.primary, spacing, rng)
    is_bright = rng.random(len(x)) < _BRIGHTER_SHARE
    magnitude = np.where(is_bright, rng.uniform(*_BRIGHTER, len(x)), rng.uniform(*_AROUND_LIMIT, len(x)))
    flux = rng.choice(_fluxes_at_the_limit(cutout, real), len(x)) * 10 ** (-0.4 * magnitude[:, None])
    stars = Sources.at(x, y, flux)
    stars = stars[stars.inside(*subregion.primary)]
    weight = cutout.weight[:, *stars.moved(*np.negative(subregion.origin)).pixels]
    return stars[weight.sum(0) > 0]


def _fluxes_at_the_limit(cutout: Observation, real: FitResult) -> Array:
    """Fluxes at the limit of detection, in the colours of the real sources, or alike if there are none."""
    assert real.psf is not None
    flux, errors = real.columns["flux"].astype(float), real.columns["dflux_total"]
    alone = _sigma(cutout.weight) / np.sqrt((real.psf[0] ** 2).sum((1, 2)))
    error = np.array(
        [np.median([*each[np.isfinite(each)], least]) for each, least in zip(errors.T, alone, strict=True)]
    )
    snr = flux[:, error.argmin()] / error.min()
    flux = flux[(snr > _COLOUR_SNR[0]) & (snr < _COLOUR_SNR[1]) & (flux > 0).all(1)]
    colours = np.append(flux, np.ones((1, len(error))), axis=0)
    return colours * _LIMIT_SNR / np.linalg.norm(colours / error, axis=1, keepdims=True)


def _sigma(weight: Image) -> Array:
    return np.array(
        [np.median(band[band > 0]) ** -0.5 if band.any() else 1e15 for band in weight[:, ::2, ::2]]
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
