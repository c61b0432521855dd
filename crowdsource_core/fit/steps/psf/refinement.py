"""The step that refines the PSF, and its choice of stars."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ...kernels.interpolation import resample, resized
from ...kernels.mesh import median, middle
from ...kernels.simd import kernel
from ...model.galaxies import cut_boxes
from ...model.population import RARE, Population
from ...model.psf_field import PsfField
from ...model.scene import Model, Noise, PsfErrors, Scene
from ...model.shapes import as_points, joined
from ...model.sources import Sources
from ..wings import draw_wings
from .locus import USUAL_ERROR
from .mean import RADIUS, fit_change, stacked
from .variation import fit_variation

_MOST_STARS, _MOST_STACKED, _FEWEST_STARS = 300, 100, 5
_LEAST_SIGNAL_TO_NOISE = 30
_MOST_GAPS = 0.2
_SETTLED_CHANGE, _WILDEST_CHANGE = 0.0015, 0.5  # of the peak


def refine_psf(scene: Scene) -> tuple[Model, Noise]:
    """Correct the PSF and its field, and measure how far single stars still differ from them."""
    model, settings = scene.model, scene.settings
    field = model.psf_field or PsfField.uniform(model.first_psf, scene.data.box)
    changes, amounts, misfits = np.zeros_like(model.psf.centre), field.amounts.copy(), []
    errors = np.full(len(changes), USUAL_ERROR)
    scales, shifts = np.zeros((2, len(changes)))
    as_stars = scene.having(_taken_for_stars(scene)) if settings.adaptive else scene
    for band, psf in enumerate(model.psf.centre):
        if len(stars := as_stars.model.sources[_bright_stars(as_stars, band)]) < _FEWEST_STARS:
            continue
        cutouts = _cutouts(as_stars.filtered_residual[band], stars.x, stars.y, stars.flux[:, band].copy())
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
        model = draw_wings(scene.having(replace(model, psf=refined, psf_change=changes)))
    return model, replace(scene.noise, psf_errors=left)


def _taken_for_stars(scene: Scene) -> Sources:
    """The sources with small galaxies and rare pairs as points, for a wrong PSF hides by making both."""
    sources, psf, population = scene.model.sources, scene.model.psf, Population.of(scene)
    hosts, guests = population.close_pairs(sources, RARE)
    merged = sources.with_rows(hosts, joined(sources[hosts], sources[guests], population.colour, psf))
    small = merged.extended & (merged.shape[:, 0] < np.log(psf.width / 2))
    merged = merged.with_rows(small, as_points(merged[small], psf))
    return merged.without(guests)


def _bright_stars(scene: Scene, band: int) -> Array:
    """The brightest unmasked stars, brightest first."""
    flux = scene.model.sources.flux[:, band] * ~scene.model.sources.extended
    brightest = np.flatnonzero(
        flux > _LEAST_SIGNAL_TO_NOISE * scene.data.sigma[band] * np.sqrt(scene.model.psf.area[band])
    )
    brightest = brightest[np.argsort(-flux[brightest])[: 2 * _MOST_STARS]]
    stars = scene.model.sources[brightest]
    row, column = stars.pixels
    seen = cut_boxes(scene.data.weight[band : band + 1], row - 6, column - 6, 13) > 0
    # Some detectors have dead pixels under every star, so only stars with more than their share are left out.
    gaps = 1 - seen.mean((1, 2, 3))
    usable = gaps <= min(2 * middle(gaps), _MOST_GAPS) if len(gaps) else np.zeros(0, bool)
    usable &= ~stars.saturated & ~scene.data.no_deblend[row, column] & stars.inside(*scene.data.box, -RADIUS)
    return brightest[usable][:_MOST_STARS]


@kernel
def _cutouts(image: Image, x: Array, y: Array, flux: Array) -> Image:
    """The residual about each star, less its median, for a unit flux."""
    size = 2 * RADIUS + 1
    out = np.empty((len(x), size * size), np.float32)
    for i in range(len(x)):
        cutout = resample(image, x[i] - RADIUS, y[i] - RADIUS, size, size).ravel()
        level = median(cutout)
        for pixel in range(len(cutout)):
            out[i, pixel] = (cutout[pixel] - level) / flux[i]
    return out
