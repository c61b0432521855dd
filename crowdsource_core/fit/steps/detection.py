"""New sources: the peaks of the significance images that deserve a place in the model."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..model.scene import Noise, Progress, Scene
from ..model.sources import Sources
from .blending import stands_out
from .pace import scatter_left
from .peaks import Peaks, curvatures, local_maxima, strongest
from .significance import (
    LEAST_DISTINCTNESS,
    distinctness_by_colour,
    distinctness_image,
    local_scatter,
    matched_at,
    scatter_at,
    scatter_threshold,
    signal_to_noise,
    significance,
)

_OTHER_COLOURS_PENALTY = 1.1  # more filters give noise more chances
_LEAST_SHARPNESS = 0.4  # of a point source's curvature
_STRENGTH_IN_HOLE = 4  # times the threshold


def detect_sources(scene: Scene) -> tuple[Progress, Noise]:
    """Find new sources in the residual, and measure the scatter that they are judged against."""
    numerator = scene.matched_residual
    peaks, noise = _significant_peaks(scene, numerator, scene.progress.passno, scatter_left(scene))
    scene = scene.having(noise)
    peaks = peaks[stands_out(scene, peaks, scene.progress.blend_threshold)]
    peaks = peaks[~_is_too_broad(scene, peaks, numerator)]
    if scene.settings.adaptive:
        peaks = peaks[~_is_below_sky(scene, peaks)]
    return replace(scene.progress, found=peaks.sources), noise


def _significant_peaks(scene: Scene, numerator: Image, passno: int, share: float) -> tuple[Peaks, Noise]:
    """Peaks in any colour that stand above the pixel noise and, if adaptive, above the local scatter."""
    settings, flux_weight = scene.settings, scene.noise.weighting.flux_weight
    distinctness = distinctness_image(scene) if settings.adaptive else np.ones(scene.data.shape, np.float32)
    penalties = np.where(np.arange(len(scene.colours)) > 0, _OTHER_COLOURS_PENALTY, 1.0)
    images, scatter = significance(scene, scene.colours, distinctness), scene.noise.scatter
    if settings.adaptive:
        scatter = share * local_scatter(scene, images, scene.colours)
    threshold = scatter_threshold(scene) if settings.adaptive else settings.threshold
    thresholds = scatter * (threshold * penalties[:, None, None]).astype(np.float32)
    strength = strongest(images, *scene.data.scatter_mesh.rows_to_blend(thresholds))

    # A star just off the image peaks out there. It starts on the edge, and the fit moves it.
    rows, columns = scene.data.box
    strength[[rows.start - 1, rows.stop]] = strength[:, [columns.start - 1, columns.stop]] = 0
    x, y = local_maxima(strength, rows.start, rows.stop, columns.stop)
    found = scene.data.confined(Sources.at(x, y, np.zeros((len(x), len(numerator))), passno=passno))
    pixels = found.pixels
    excess = (found.values_in(numerator) / (found.values_in(flux_weight) + 1e-30)).T
    shares = distinctness_by_colour(scene, np.maximum(distinctness[pixels], LEAST_DISTINCTNESS))
    over_noise = _over_pixel_noise(scene, excess, shares, pixels) / penalties[:, None]
    best = over_noise.argmax(0)
    share = np.take_along_axis(shares, best[None], 0)[0]
    found.flux[:] = excess / share[:, None]
    real = (over_noise.max(0) > settings.threshold) & (distinctness[pixels] > LEAST_DISTINCTNESS)
    if settings.adaptive:
        of_sky = scene.data.scatter_mesh.at(scatter[0], found.x, found.y)
        real &= strength[pixels] * of_sky > scatter_at(scene, scatter[0], found)
    if len(masked := np.flatnonzero(scene.data.best_weight[pixels] == 0)):
        real[masked] &= _is_seen_around(scene, found[masked], strength[pixels][masked])
    peaks = Peaks(found, strength[pixels], share, scene.colours[best])
    return peaks[real], replace(scene.noise, scatter=scatter)


def _is_seen_around(scene: Scene, peaks: Sources, strength: Array) -> Array:
    """Which peaks have data around them. One in a hole must be strong, and no part of a star in the model."""
    row, column = peaks.pixels
    down, across = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)
    is_speck = (scene.data.best_weight[row + down, column + across] > 0).sum(0) >= 6
    own = peaks.flux.clip(0) @ scene.model.psf.centre.max((1, 2))
    return is_speck | (strength > _STRENGTH_IN_HOLE) & (scene.cores[:, row, column].sum(0) < 0.1 * own)


def _over_pixel_noise(scene: Scene, excess: Array, shares: Array, pixels: tuple[Array, Array]) -> Array:
    """The S/N against the noise of the pixels alone: through the whitening filter or without, if better."""
    flux_weight = scene.noise.plain.flux_weight[:, *pixels]
    unfiltered = matched_at(scene, scene.residual, scene.data.weight, pixels) / (flux_weight + 1e-30)
    return np.maximum(
        signal_to_noise(excess, flux_weight / scene.view.noise_gain[:, None], scene.colours)
        / np.sqrt(shares),
        signal_to_noise(unfiltered.T, flux_weight, scene.colours),
    )


def _is_too_broad(scene: Scene, peaks: Peaks, numerator: Image) -> Array:
    """Where only sharp peaks are accepted, which ones fall off slowly in some direction."""
    broad = scene.data.sharp_only[peaks.sources.pixels] | scene.noise.is_nebulous(peaks.sources)
    tested = peaks[broad]
    height, _, flattest = curvatures(numerator, tested.sources.x, tested.sources.y, tested.colour)
    taps = scene.view.matched_filter[scene.data.sigma.argmin()]
    of_point = 2 * (np.sum(taps[1:] * taps[:-1]) / np.sum(taps**2) - 1)
    broad[broad.copy()] = flattest > _LEAST_SHARPNESS * of_point * height
    return broad


def _is_below_sky(scene: Scene, peaks: Peaks) -> Array:
    """The whitening filter puts a ring of peaks around a dark spot, where there is no light at all."""
    light = matched_at(scene, scene.residual, scene.data.weight, peaks.sources.pixels)
    if (dark := np.einsum("bn,nb->n", light, peaks.colour) < 0).any():
        pixels = peaks.sources[dark].pixels
        light[:, dark] += sum(
            matched_at(scene, a, scene.data.weight, pixels) for a in (scene.cores, scene.model.wings)
        )
    return np.einsum("bn,nb->n", light, peaks.colour) < 0
