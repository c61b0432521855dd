"""Bright stars just off the image, which are found from the halo and the spikes that they cast onto it."""

from collections.abc import Callable

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..kernels.sampling import medians, values_at
from ..model.data import BORDER
from ..model.kinds import SATURATED
from ..model.psf import Psf
from ..model.sources import Sources
from ..steps.psf.locus import FREEDOM
from .wings import has_far_wings

_BLOCK, _DEPTH = 16, 8  # pixels along the edge and inward; the median of so many hides a faint star
_GLOW = 9  # times the scatter of the blocks
_MOST_GLOWS = 8
_FARTHEST = 80  # pixels from the edge
_SAMPLES = 1200
_SPIKE_SAMPLES = 80
_LEAST_SPIKES = 6  # sigma
_WING_ERROR = 0.1


def stars_beyond_edge(
    image: Image, weight: Image, band: int, psf_at: Callable[[float, float], Psf]
) -> Sources:
    """The images lack the light of the stars that lie on them, and are 0 where they have no weight."""
    stars = Sources.none(len(image))
    if not has_far_wings(psf_at(0, 0)):
        return stars
    for place, inward in _glows(np.where(weight[band] > 0, image[band], np.nan)):
        if (np.hypot(stars.x - place.real, stars.y - place.imag) > _FARTHEST).all():
            stars += _star_behind(image, weight, band, psf_at(place.real, place.imag), place, inward)
    return stars


def _glows(image: Image) -> list[tuple[complex, complex]]:
    """The places on the edge that are broadly brighter than the sky farther in, and the way in from each."""
    (rows, columns), found = image.shape, []
    sides = (0, 1, 1j), ((rows - 1) * 1j, 1, -1j), (0, 1j, 1), (columns - 1, 1j, -1)
    for (origin, along, inward), view in zip(
        sides, (image, image[::-1], image.T, image.T[::-1]), strict=True
    ):
        if (count := view.shape[1] // _BLOCK) < 3 or len(view) < 7 * _DEPTH:
            continue
        edge, inner = (
            medians(view[start : start + _DEPTH, : count * _BLOCK].T.reshape(count, -1))
            for start in (0, 6 * _DEPTH)
        )
        around = np.lib.stride_tricks.sliding_window_view(np.pad(edge, 2, "reflect"), 5)
        level = medians(around[:, 1:4])
        excess, scatter = (
            level - np.fmin(inner, medians(edge)),
            MAD_TO_SIGMA * medians(np.abs(np.diff(edge))) / np.sqrt(2),
        )
        for block in np.flatnonzero((edge >= np.fmax.reduce(around, 1)) & (excess > _GLOW * scatter)):
            found.append((excess[block], origin + along * (block + 0.5) * _BLOCK, complex(inward)))
    return [glow[1:] for glow in sorted(found, key=lambda glow: -glow[0])[:_MOST_GLOWS]]


def _star_behind(
    image: Image, weight: Image, band: int, psf: Psf, place: complex, inward: complex
) -> Sources:
    """The star that best explains a glow, if any does: first on a coarse grid, and then on finer ones."""
    turns = np.arange(_SAMPLES)  # a spiral that is densest at the edge
    fan = (2 + 70 * (turns / _SAMPLES) ** 0.8) * np.exp(1j * np.pi * (turns * 0.618034 % 1 - 0.5))
    samples = np.unique(np.round(place + inward * fan))
    samples = samples[values_at(weight[band], samples) > 0]
    if len(samples) < _SAMPLES / 10:
        return Sources.none(len(image))
    light, trust = ([np.nan_to_num(values_at(plane, samples)) for plane in each] for each in (image, weight))
    centre, stamp = psf.stamps.shape[-1] // 2 * (1 + 1j), psf.stamps[band]
    back, aside = np.meshgrid(np.arange(BORDER + 1, _FARTHEST, 3), np.arange(-21, 22, 3))
    places = (place + inward * (1j * aside - back)).ravel()
    for step, every in ((1, 4), (0.5, 1), (0, 1)):
        templates = np.nan_to_num(values_at(stamp, centre + samples[::every] - places[:, None]))
        cost = _fit(templates, light[band][::every], trust[band][::every])[1]
        best = places[np.argsort(cost)[: 4 if every > 1 else 1]]
        places = (best[:, None] + step * np.array([1, 1j]) @ np.mgrid[-2:3, -2:3].reshape(2, -1)).ravel()
    offsets = samples - best[0]
    templates = np.nan_to_num([values_at(each, centre + offsets) for each in psf.stamps])
    flux = np.clip(
        [_fit(each, *data)[0][0] for each, *data in zip(templates[:, None], light, trust, strict=True)],
        0,
        None,
    )
    is_off = ((best[0] - place) / inward).real < -BORDER
    if is_off and _has_spikes(image[band], weight[band], flux[band] * stamp, best[0]):
        return Sources.at(best.real, best.imag, flux[None], kind=SATURATED)
    return Sources.none(len(image))


def _has_spikes(image: Image, weight: Image, star: Image, place: complex) -> bool:
    """Whether the image has the ridges that the star would cast. A cloud can mimic only its halo."""
    turns, centre = np.exp(2j * np.pi * np.arange(240) / 240), len(star) // 2 * (1 + 1j)
    offsets = (np.arange(12, 110, 2)[:, None] * turns).ravel()
    offsets = offsets[values_at(weight, place + offsets) > 0]
    across = offsets * (1 + 3j * np.array([[0], [-1], [1]]) / np.abs(offsets))
    model, data = values_at(star, centre + across), values_at(image, place + across)
    ridge = model[0] - model[1:].max(0)
    is_spike = (ridge > model[0] / 4) & (ridge > 0) & np.isfinite(data).all(0)
    highest = np.flatnonzero(is_spike)[np.argsort(-ridge[is_spike])[:_SPIKE_SAMPLES]]
    if len(highest) < _SPIKE_SAMPLES / 4:
        return False
    ratios = ([2, -1, -1] @ data[:, highest]) / ([2, -1, -1] @ model[:, highest])
    error = MAD_TO_SIGMA * middle(np.abs(ratios - (ratio := middle(ratios)))) / np.sqrt(len(ratios) / 2)
    return bool(max(_LEAST_SPIKES * error, 0.6) < ratio < 1.6)


def _fit(templates: Array, light: Array, weight: Array) -> tuple[Array, Array]:
    """The robust fit of each template, with a sky: its flux and its cost."""
    noise = 1 / (weight + 1e-30) + (MAD_TO_SIGMA * middle(np.abs(np.diff(light)))) ** 2 / 2
    variance = (noise + (_WING_ERROR * (light - np.quantile(light, 0.2))) ** 2).astype(np.float32)
    trust = 1 / variance[None]
    for _ in range(3):
        trust = trust / trust.sum(1, keepdims=True)
        shape, data = (each - (each * trust).sum(1, keepdims=True) for each in (templates, light))
        flux = (trust * shape * data).sum(1) / ((trust * shape**2).sum(1) + 1e-37)
        squares = (data - flux[:, None] * shape) ** 2 / variance
        trust = 1 / (FREEDOM + squares) / variance
    return flux, np.log1p(squares / FREEDOM).sum(1)
