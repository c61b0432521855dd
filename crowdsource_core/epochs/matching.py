"""An epoch's pointing, zero point and PSF, from its own sources, as one small filter (Alard and Lupton 1998).

Each source may also vary and move by itself. So where there are few, the filter keeps to its prior, and does
not take their changes for the epoch's.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.convolution import correlate
from crowdsource_core.fit.kernels.interpolation import derivatives, resized, sampling_matrix
from crowdsource_core.fit.model.data import MARGIN
from crowdsource_core.fit.model.defects import find_defects
from crowdsource_core.fit.model.psf import Psf, radii
from crowdsource_core.fit.steps.peaks import local_maxima

from .differences import CORE_ERROR, FILTER_RADIUS, Match, Reference

_MOST_SOURCES = 200
_STAMP_RADIUS = 4
_LEAST_LIKENESS = 0.7  # the correlation with the PSF; a ridge has 0.55
_OWN_CHANGES = np.array([0.03, 0.03, 0.03, 1e4])  # a source's flux as a share, x and y; the sky under it
_ZERO_POINT, _POINTING = 0.01, 0.06  # priors: a share, and pixels
_EVEN_TAPS, _ODD_TAPS = 0.02, 0.08  # a turn of the scan changes only the odd part of the PSF
_QUIET = (1,) * 5  # sources counted beside the real ones, so that a lone variable is not its own standard
_GROSS, _PLAINEST, _GROSS_ROUNDS = 3, 50, 6  # sigma of the priors; the sources that judge; steps
_SIDE = 2 * FILTER_RADIUS + 1
_IDENTITY = resized(np.ones((1, 1), np.float32), FILTER_RADIUS).ravel()


@dataclass(frozen=True)
class _Calibrators:
    """The brightest sources of one band, with the algebra that all epochs share."""

    pixels: tuple[Array, Array]
    """(sources, pixels of a stamp)."""
    design: Image
    """(sources, pixels, taps)."""
    weight: Image
    whitened: Image
    """The design, weighted, less what the sources' own changes could explain."""
    normal: Array
    own: Image
    """Takes a stamp to the source's own changes, in sigmas."""
    modes: Image
    """Takes a stamp to the source's own flux, as a share, and to that times its shift along x and y."""
    effects: Array
    """Takes a filter to its change of a star's flux, x and y."""


class Matcher:
    def __init__(self, reference: Reference, psf: Psf) -> None:
        self._reference, self._psf = reference, psf
        self._bands = [_calibrators(reference, band, stamp) for band, stamp in enumerate(psf.centre)]

    def match(self, image: Image, invvar: Image) -> Match:
        reference = self._reference
        filters, uncertainties = zip(
            *map(_fit_filter, self._bands, image - reference.image, invvar, reference.series.sigma),
            strict=True,
        )
        taps = np.array(filters, np.float32).reshape(-1, _SIDE, _SIDE)
        left = image - correlate(reference.image, taps)
        sky = np.array(list(map(reference.mesh.medians, left, invvar)))
        weight = invvar / (1 + image.clip(0) / reference.series.shot_level.astype(np.float32)[:, None, None])
        return Match(
            taps, sky, np.transpose(uncertainties), np.nonzero(find_defects(image, weight, self._psf))
        )


def _calibrators(reference: Reference, band: int, psf: Image) -> _Calibrators:
    image, usable, sigma = reference.image[band], reference.usable[band], reference.series.sigma[band]
    above = (
        image - reference.mesh.to_pixels(reference.mesh.medians(image, usable.astype(np.float32)))
    ) * usable
    x, y = local_maxima(above / np.float32(2 * sigma), MARGIN, reference.box[0].stop, reference.box[1].stop)
    row, column = np.rint([y, x]).astype(np.intp)
    row, column = (
        along[np.argsort(-above[row, column])[: 5 * _MOST_SOURCES], None] for along in (row, column)
    )
    down, across = np.mgrid[-_STAMP_RADIUS : _STAMP_RADIUS + 1, -_STAMP_RADIUS : _STAMP_RADIUS + 1]
    # The knots of a bright star's spikes and rings are peaks too, but they turn with the scan.
    stamps, star = above[row + down.ravel(), column + across.ravel()], resized(psf, _STAMP_RADIUS).ravel()
    stamps, star = stamps - stamps.mean(1, keepdims=True), star - star.mean()
    is_starlike = stamps @ star > _LEAST_LIKENESS * np.linalg.norm(stamps, axis=1) * np.linalg.norm(star)
    row, column = (along[is_starlike][:_MOST_SOURCES] for along in (row, column))
    pixels = row + down.ravel(), column + across.ravel()
    corners = tuple(along - FILTER_RADIUS for along in pixels)
    design = sliding_window_view(image, (_SIDE, _SIDE))[corners].reshape(*pixels[0].shape, _SIDE**2)

    light = image[pixels].clip(0).astype(float)
    variance = sigma**2 * (1 + light / reference.series.shot_level[band]) + (CORE_ERROR * light) ** 2
    weight = usable[pixels] / (variance + reference.glare_variance[band][pixels])
    modes = np.dstack([above[pixels], design @ _slopes().T, np.full(light.shape, sigma)]) * _OWN_CHANGES
    weighted = (modes * weight[..., None]).swapaxes(1, 2)
    inverse = np.linalg.inv(weighted @ modes + np.eye(len(_OWN_CHANGES)))
    own = inverse @ weighted
    whitened = design * weight[..., None] - weighted.swapaxes(1, 2) @ (own @ design)
    plain = np.linalg.pinv(weighted @ modes, hermitian=True) @ weighted * _OWN_CHANGES[:, None]
    own /= np.sqrt(1 - np.einsum("nii->ni", inverse).clip(0, 1 - 1e-9))[..., None]
    normal = whitened.swapaxes(1, 2) @ design
    weight, whitened, own = (each.astype(np.float32) for each in (weight, whitened, own[:, :3]))
    return _Calibrators(
        pixels, design, weight, whitened, normal, own, plain[:, :3].astype(np.float32), _effects(psf)
    )


def _fit_filter(sources: _Calibrators, change: Image, invvar: Image, sigma: float) -> tuple[Array, Array]:
    """The taps, and the errors of the zero point and of the pointing."""
    data, depth = change[sources.pixels], invvar[sources.pixels] * sigma**2
    depth = np.where(sources.weight > 0, depth, np.inf).min(1, initial=np.inf).clip(0, 1)
    data = np.where(sources.weight * depth[:, None] > 0, data, 0)
    start = _gross_filter(sources, data, seen := depth > 0)
    data = data - (sources.design @ (start - _IDENTITY)) * seen[:, None]
    gradient = (data[:, None] @ sources.whitened)[:, 0]
    trust = depth
    for rounds_left in range(3, -1, -1):
        covariance = np.linalg.inv(np.tensordot(trust, sources.normal, 1) + _prior_precision())
        taps = covariance @ (trust @ gradient)
        if not (rounds_left and seen.any()):
            break
        left = data - sources.design @ taps.astype(np.float32)
        own = ((sources.own @ left[..., None]) ** 2).mean((1, 2))
        misfit = (sources.weight * left**2).mean(1)
        own, misfit = (each / max(np.median([*each[seen], *_QUIET]), 1) for each in (own, misfit))
        trust = depth / (1 + (own / 4) ** 2) / np.maximum(misfit / 2, 1)
    flux, x, y = np.einsum("et,tu,eu->e", sources.effects, covariance, sources.effects)
    return taps + start, np.sqrt([flux, (x + y) / 2])


def _gross_filter(sources: _Calibrators, data: Image, seen: Array) -> Image:
    """The identity; or a scale and a shift, if most sources agree on one that the priors would not allow."""
    taps, scale, shift = _IDENTITY, 1.0, np.zeros(2)
    if len(rows := np.flatnonzero(seen)[:_PLAINEST]) < len(_QUIET):
        return taps
    for turn in range(_GROSS_ROUNDS):
        left = data[rows] - sources.design[rows] @ (taps - _IDENTITY)
        changes = (sources.modes[rows] @ left[..., None])[..., 0] / scale
        step = np.median(changes, axis=0)
        error = 2 * np.median(np.abs(changes - step), axis=0) / np.sqrt(len(rows))
        if not turn and (np.abs(step) < _GROSS * np.hypot([_ZERO_POINT, _POINTING, _POINTING], error)).all():
            break
        scale *= max(1 + step[0], 0.1)
        shift = (shift + (step[1:] / max(1 + step[0], 0.3)).clip(-1, 1)).clip(
            -FILTER_RADIUS + 1, FILTER_RADIUS - 1
        )
        across, down = sampling_matrix(shift, FILTER_RADIUS)
        taps = (scale * np.outer(down / down.sum(), across / across.sum())).astype(np.float32).ravel()
    return taps


def _effects(psf: Image) -> Array:
    wide = resized(psf, _STAMP_RADIUS + FILTER_RADIUS)
    modes = resized(np.array([wide, *derivatives(wide)]), _STAMP_RADIUS).reshape(3, -1)
    return (
        modes
        / (modes**2).sum(1, keepdims=True)
        @ sliding_window_view(wide, (_SIDE, _SIDE)).reshape(-1, _SIDE**2)
    )


@cache
def _slopes() -> Array:
    """The filters that differentiate along x and along y."""
    return -np.reshape(derivatives(_IDENTITY.reshape(_SIDE, _SIDE)), (2, -1))


@cache
def _prior_precision() -> Array:
    size = np.diag(np.exp(-radii(FILTER_RADIUS).ravel() / 2, dtype=float))
    shapes = np.hstack([_EVEN_TAPS * (size + size[::-1]), _ODD_TAPS * (size - size[::-1])]) / 2
    shapes -= np.outer(_IDENTITY, shapes.sum(0))  # they keep the flux
    modes = np.column_stack([_ZERO_POINT * _IDENTITY, *_POINTING * _slopes(), shapes])
    return np.linalg.inv(modes @ modes.T)
