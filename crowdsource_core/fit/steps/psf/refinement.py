"""The step that refines the PSF, and its choice of stars."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ...kernels.boxes import cut_boxes
from ...kernels.interpolation import resample, resized
from ...kernels.mesh import row_medians
from ...kernels.simd import kernel
from ...model.galaxies import stamps_at
from ...model.population import RARE, Population
from ...model.psf_field import PsfField
from ...model.scene import Model, Noise, PsfErrors, Scene
from ...model.shapes import as_points, joined
from ...model.sources import Sources
from .locus import USUAL_ERROR
from .mean import RADIUS, fit_change
from .stars import are_whole, stacked
from .variation import fit_variation

_MOST_STARS, _MOST_STACKED, _FEWEST_STARS = 300, 100, 5
_LEAST_SIGNAL_TO_NOISE = 30
_MIDDLE = 16  # of a box that holds a cutout
_SETTLED_CHANGE, _WILDEST_CHANGE = 0.0015, 0.5  # of the peak


def refine_psf(scene: Scene) -> tuple[Model, Noise]:
    """Correct the PSF and its field, and measure how far single stars still differ from them.

    The wings are left as they were.
    """
    model, settings = scene.model, scene.settings
    field = model.psf_field or PsfField.uniform(model.first_psf, scene.data.box)
    changes, amounts, misfits = np.zeros_like(model.psf.centre), field.amounts.copy(), []
    errors = np.full(len(changes), USUAL_ERROR)
    scales, shifts = np.zeros((2, len(changes)))
    candidates, left_over = _taken_for_stars(scene)
    for band, psf in enumerate(model.psf.centre):
        if len(rows := _bright_stars(scene, candidates, band)) < _FEWEST_STARS:
            continue
        stars = candidates[rows]
        cutouts = _cutouts(scene.filtered_residual[band], stars.x, stars.y)
        cutouts[rows < len(left_over)] += left_over[rows[rows < len(left_over)], band]
        cutouts -= row_medians(cutouts)[:, None]
        cutouts /= stars.flux[:, band, None].astype(np.float32)
        if settings.adaptive:
            variation = fit_variation(scene, band, stars, cutouts, field)
            errors[band], shifts[band], cutouts = variation.error, variation.shift, variation.cutouts
            if len(cutouts) < _FEWEST_STARS:
                continue
            amounts[band] = variation.amounts
        stack = stacked(cutouts[:_MOST_STACKED], resized(scene.view.filtered_psf[band], RADIUS).ravel())
        misfits.append(stack.misfit)
        start, taps = model.first_psf.centre[band], scene.noise.weighting.taps[band]
        change, scales[band] = fit_change(start, psf, taps, stack, model.psf.width)
        changes[band] = 0 if model.psf.is_sharp(band) else change

    left = PsfErrors(misfit=min(misfits, default=0.0))
    if settings.adaptive:
        errors = np.hypot(errors, model.psf.aliasing)
        # A third of an error at the peak stays in a flux: the bright stars of NEOWISE frames pull by 1.2.
        flux, position = np.hypot(errors / 3, scales), shifts[scene.data.sigma.argmin()]
        left = left._replace(peak=errors, flux=flux, position=position)
    model, refined = (
        replace(model, psf_field=replace(field, amounts=amounts)),
        model.first_psf.corrected(changes),
    )
    difference = np.abs(refined.centre - model.psf.centre).max() / model.psf.centre.max()
    if settings.refine_psf and _SETTLED_CHANGE < difference < _WILDEST_CHANGE:
        model = replace(model, psf=refined, psf_change=changes)
    return model, replace(scene.noise, psf_errors=left)


def _taken_for_stars(scene: Scene) -> tuple[Sources, Image]:
    """The bright sources with small galaxies and rare pairs as points, for a wrong PSF hides by making both.

    Those come first. The array is what that adds to their cutouts in each band.
    """
    sources, psf, population = scene.model.sources, scene.model.psf, Population.of(scene)
    if not scene.settings.adaptive:
        return sources, np.zeros((0, scene.data.bands, (2 * RADIUS + 1) ** 2), np.float32)
    primaries, companions = population.close_pairs(sources, RARE)
    rows = np.concatenate(
        [primaries, np.setdiff1d(np.flatnonzero(sources.extended), np.append(primaries, companions))]
    )
    merged = (
        joined(sources[primaries], sources[companions], population.colour, psf)
        + sources[rows[len(primaries) :]]
    )
    stars = as_points(merged, psf)
    taken = (merged.shape[:, 0] < np.log(psf.width / 2)) & (stars.flux > _least_flux(scene)).any(1)
    stars, spectra = stars[taken], scene.view.spectra(2 * _MIDDLE)
    top, left, pairs = stars.y - _MIDDLE, stars.x - _MIDDLE, np.count_nonzero(taken[: len(primaries)])
    change = stamps_at(sources[rows[taken]], spectra, top, left) - stamps_at(stars, spectra, top, left)
    change[:pairs] += stamps_at(
        sources[companions[taken[: len(primaries)]]], spectra, top[:pairs], left[:pairs]
    )
    change = resized(change[..., 1:, 1:], RADIUS).reshape(len(stars), scene.data.bands, (2 * RADIUS + 1) ** 2)
    return stars + sources.without(np.append(rows, companions)), change


def _least_flux(scene: Scene) -> Array:
    return _LEAST_SIGNAL_TO_NOISE * scene.data.sigma * np.sqrt(scene.model.psf.area)


def _bright_stars(scene: Scene, sources: Sources, band: int) -> Array:
    """The brightest unmasked stars, brightest first."""
    flux = sources.flux[:, band] * ~sources.extended
    brightest = np.flatnonzero(flux > _least_flux(scene)[band])
    brightest = brightest[np.argsort(-flux[brightest])[: 2 * _MOST_STARS]]
    stars = sources[brightest]
    row, column = stars.pixels
    seen = cut_boxes(scene.data.weight[band : band + 1], row - 6, column - 6, 13) > 0
    usable = are_whole(seen.mean((1, 2, 3)))
    usable &= stars.is_point & ~scene.data.no_deblend[row, column] & stars.inside(*scene.data.box, -RADIUS)
    return brightest[usable][:_MOST_STARS]


@kernel
def _cutouts(image: Image, x: Array, y: Array) -> Image:
    size = 2 * RADIUS + 1
    out = np.empty((len(x), size * size), np.float32)
    for i in range(len(x)):
        cutout = resample(image, x[i] - RADIUS, y[i] - RADIUS, size, size).ravel()
        for pixel in range(len(cutout)):
            out[i, pixel] = cutout[pixel]
    return out
