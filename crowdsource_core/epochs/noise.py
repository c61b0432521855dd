"""The errors of each epoch's measurements, set by how much the field's own sources scatter."""

from collections.abc import Sequence

import numpy as np

from crowdsource_core.arrays import Array

from .differences import Match
from .measurement import Measured
from .series import Dates
from .summaries import fit_tracks, variability

_MEDIAN_SQUARE = 0.455  # of a unit normal
_FIRST_GROUP = 20  # of the brightest sources; each further group is three times as large
_TRUST = 100  # the measurements that it takes to count as much as what was assumed


def shares_of_bands(measured: Measured, flux: Array) -> Array:
    """How much each band tells of each source's place."""
    power = flux.clip(0) ** 2 * (1 / measured.variance[..., :-2]).sum(0) + 1e-30
    return power / power.sum(1, keepdims=True)


def with_calibration_errors(
    measured: Measured, flux: Array, matches: Sequence[Match]
) -> tuple[Measured, Array]:
    """Add each epoch's errors of calibration. Also gives the variance that pointing adds to each position."""
    zero_point, pointing = np.array([match.uncertainty for match in matches]).swapaxes(0, 1) ** 2
    of_place = pointing @ (shares_of_bands(measured, flux) ** 2).T
    more = np.dstack([zero_point[:, None] * flux**2, of_place, of_place]).astype(np.float32)
    return Measured(measured.value, measured.variance + more), np.median(of_place, axis=0)


def rescaled(measured: Measured, flux: Array, dates: Dates) -> Measured:
    """Scale the variances to the scatter that the sources show, by brightness and then by epoch.

    The pixel noise may be correlated or misjudged, and what fails to cancel grows with a source's flux.
    """
    value, variance = measured
    weight, tracks = 1 / variance, fit_tracks(measured, dates)
    left = 1 - weight / (weight.sum(0) + 1e-30)  # a measurement draws the fit towards itself
    left[..., -2:] = (tracks.freedom / (tracks.freedom + 5).clip(1) * dates.known[:, None])[..., None]
    squares = np.dstack([value[..., :-2] - variability(measured).mean, tracks.residual]) ** 2 * weight
    squares = np.where((weight > 0) & (left > 0.1), squares / left.clip(0.1) / _MEDIAN_SQUARE, np.nan)

    power = flux.clip(0) ** 2 * weight[..., :-2].sum(0)
    scale = np.ones(variance.shape, np.float32)
    for parameter, strength in enumerate([*power.T, power.sum(1), power.sum(1)]):
        by_source = _by_brightness(squares[..., parameter], strength)
        by_epoch = [_factor(each / by_source, np.isfinite(each).sum()) for each in squares[..., parameter]]
        scale[..., parameter] = np.outer(by_epoch, by_source)
    return Measured(value, variance * scale)


def _by_brightness(squares: Array, strength: Array) -> Array:
    order = np.argsort(-strength)[: np.count_nonzero(strength)]
    if not len(order):
        return np.ones(len(strength))
    starts = _FIRST_GROUP * (3 ** np.arange(1, 12) - 1) // 2
    groups = np.split(order, starts[2 * starts < len(order)])[::-1]
    # A source that varies does so in every epoch, so it counts as only a few measurements.
    factors = [_factor(squares[:, group], min(len(squares), 10) * len(group)) for group in groups]
    middles = [np.log(np.median(strength[group])) for group in groups]
    return np.interp(np.log(strength.clip(1e-30)), middles, factors)


def _factor(squares: Array, count: int) -> float:
    known = squares[np.isfinite(squares)]
    return float(max(np.median(known), 0.1) ** (count / (count + _TRUST))) if known.size else 1.0
