"""Artificial stars and galaxies: adding them to a subregion, fitting it again, and seeing which come back."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Box, Columns, Image

from ..kernels.pairs import close_pairs
from ..model.drawing import add_stamps
from ..model.galaxies import add_galaxies
from ..model.psf import psf_at
from ..model.shapes import shape_columns, sources_of
from ..model.sources import Sources
from ..observation import Observation
from .blind_fit import fit_subregion
from .subregion_fit import Cutout, FitResult
from .subregions import Subregion

_SHARE = 0.08  # of the real rows; about half are found, so they hardly add to the crowding
_SPACING = 15, 24  # the least and the most, in pixels
_CLEARANCE = 4  # pixels from the side of a star's square, so that no two blend
_LIMIT_SNR = 4.0  # about half are found here
_AROUND_LIMIT, _BRIGHTER = (-1.8, 1.2), (-6.0, -1.8)  # magnitudes from the limit
_BRIGHTER_SHARE = 0.2
_COLOUR_SNR = 20, 100  # of the sources that lend their colours: the faintest that have good ones
_FLUX_FACTOR = 3.0
_GALAXY_SHARE, _LOG_RADII = 0.4, (np.log(0.1), np.log(2.0))  # half-light radii in pixels
_ODD_SHARE, _ODD_COLOURS = 0.25, (-0.5, 2.5)  # magnitudes redder than an ordinary source, band after band


def star_grid(box: Box, spacing: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """The x and y of a random place in each square of a shifted grid, which reaches beyond the box."""
    corner, sides = np.array([(span.start, span.stop - span.start) for span in box]).T
    squares = np.indices((sides // spacing + 2).astype(int)).reshape(2, -1) - rng.random((2, 1))
    y, x = corner[:, None] + squares * spacing + rng.uniform(_CLEARANCE, spacing - _CLEARANCE, squares.shape)
    return x, y


def inject_stars(
    image: Image, weight: Image, psf: Image, stars: Sources, shot_noise: Array, rng: np.random.Generator
) -> tuple[Image, Image]:
    """The images with the sources' light and its shot noise; and the variance of that noise."""
    light = np.zeros_like(image)
    add_stamps(light, psf, stars[~stars.extended], 1e-3 * _sigma(weight))
    if stars.extended.any():
        add_galaxies(light, stars[stars.extended], psf_at(psf, 0, 0, len(psf)))
    variance = shot_noise[:, None, None].astype(np.float32) ** 2 * light.clip(0)
    return image + light + np.sqrt(variance) * rng.standard_normal(light.shape, np.float32), variance


def recover_sources(
    cutout: Cutout, real: FitResult, *, shot_noise: Array, reach: float, rng: np.random.Generator
) -> tuple[Columns, Columns]:
    """The sources that were added, and the rows of the fit with them.

    Each source has its place, `flux` and shape, whether it is `found` in each band, with what `flux_found`,
    and its `row`, or −1. They are drawn with the PSF of the `real` fit, and about its limit.
    """
    assert real.psf is not None
    seen, subregion, bands = cutout.observation, cutout.subregion, len(shot_noise)
    sources, is_ordinary = _choose_sources(seen, subregion, real, rng)
    placed = sources.moved(*np.negative(subregion.origin))
    image, variance = inject_stars(seen.image, seen.weight, real.psf[0], placed, shot_noise, rng)
    seen = replace(seen, image=image, weight=np.divide(seen.weight, 1 + seen.weight * variance))
    columns = fit_subregion(replace(cutout, observation=seen)).columns
    rivals, rows = (
        Sources.at(each["x"], each["y"], np.nan_to_num(each["flux_model"]))
        for each in (real.columns, columns)
    )
    found = np.column_stack([_match(sources, rivals, rows, band, reach) for band in range(bands)])
    clearest = (sources.flux / _sigma(seen.weight) * (found >= 0)).argmax(1)
    row = found[np.arange(len(sources)), clearest]
    is_found = (found == row[:, None]) & (found >= 0)
    flux = np.where(is_found, np.append(rows.flux, np.zeros((1, bands)), axis=0)[row], np.nan)
    added = {"x": sources.x, "y": sources.y, "flux": sources.flux, "ordinary_colour": is_ordinary}
    return added | shape_columns(sources) | {"found": is_found, "flux_found": flux, "row": row}, columns


def _choose_sources(
    cutout: Observation, subregion: Subregion, real: FitResult, rng: np.random.Generator
) -> tuple[Sources, Array]:
    """A source in each square of a shifted grid where the primary part has data; and which are ordinary."""
    area = np.prod([span.stop - span.start for span in subregion.primary])
    spacing = np.sqrt(area / (_SHARE * len(real.columns["x"]) + 1)).clip(*_SPACING)
    x, y = star_grid(subregion.primary, spacing, rng)
    count, (colours, error) = len(x), _real_colours(cutout, real)
    is_bright, is_odd, is_galaxy = rng.random((3, count)) < [[_BRIGHTER_SHARE], [_ODD_SHARE], [_GALAXY_SHARE]]
    magnitude = np.where(is_bright, rng.uniform(*_BRIGHTER, count), rng.uniform(*_AROUND_LIMIT, count))
    reddening = np.outer(is_odd * rng.uniform(*_ODD_COLOURS, count), np.arange(len(error)))
    flux = rng.choice(colours, count) * 10 ** (0.4 * reddening)
    flux *= (_LIMIT_SNR * 10 ** (-0.4 * magnitude) / np.linalg.norm(flux / error, axis=1))[:, None]
    shapes = {
        "radius": is_galaxy * np.exp(rng.uniform(*_LOG_RADII, count)),
        "axis_ratio": rng.uniform(0.3, 1, count),
        "position_angle": rng.uniform(0, 180, count),
        "spergel_index": rng.uniform(-0.6, 0.5, count),
    }
    sources = sources_of(shapes | {"x": x, "y": y}, flux)
    kept = sources.inside(*subregion.primary)
    kept[kept] = cutout.weight[:, *sources[kept].moved(*np.negative(subregion.origin)).pixels].sum(0) > 0
    return sources[kept], ~is_odd[kept] | (len(error) == 1)


def _real_colours(cutout: Observation, real: FitResult) -> tuple[Array, Array]:
    """The fluxes of some real sources, and of one that is alike in all bands; and the typical errors."""
    assert real.psf is not None
    flux, errors = real.columns["flux"].astype(float), real.columns["dflux_total"]
    alone = _sigma(cutout.weight) / np.sqrt((real.psf[0] ** 2).sum((1, 2)))
    error = np.array(
        [np.median([*each[np.isfinite(each)], least]) for each, least in zip(errors.T, alone, strict=True)]
    )
    snr = flux[:, error.argmin()] / error.min()
    flux = flux[(snr > _COLOUR_SNR[0]) & (snr < _COLOUR_SNR[1]) & (flux > 0).all(1)]
    return np.append(flux, np.ones((1, len(error))), axis=0), error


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
