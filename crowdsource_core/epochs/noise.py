"""The errors of each epoch's measurements, set by how much the field's own sources scatter."""

from collections.abc import Sequence

import numpy as np

from crowdsource_core.arrays import Array

from .differences import Match
from .measurement import Measured
from .series import Dates
from .summaries import fit_tracks, variability

_MEDIAN_SQUARE = 0.455  # of a unit normal
_BRIGHTEST = 40
_FEWEST_BRIGHT = 10  # with fewer, one variable or binary would set the floor
_HIGHEST_FLOOR = 0.03  # of a flux, and in pixels
_TRUST = 100  # the measurements that it takes to count as much as what was assumed


def with_honest_errors(
    measured: Measured, flux: Array, matches: Sequence[Match], dates: Dates
) -> tuple[Measured, Array]:
    """The measurements with their whole errors, and the part of each position's variance that may recur.

    The faint sources scale the pixel noise, which may be correlated. The bright ones set a floor.
    """
    power = flux.clip(0) ** 2 * (1 / measured.variance[..., :-2]).sum(0)
    order = np.argsort(power.sum(1))
    order = order[power.sum(1)[order] > 0]
    faint, bright = order[: int(0.8 * len(order))], order[::-1][: min(_BRIGHTEST, len(order) // 5)]
    scale = _noise_scale(Measured(*(each[:, faint] for each in measured)))
    variance = (measured.variance * scale[:, None]).astype(np.float32)

    zero_point, pointing = np.array([match.doubt for match in matches]).swapaxes(0, 1) ** 2
    of_place = pointing @ ((power / (power.sum(1, keepdims=True) + 1e-30)) ** 2).T
    variance[..., :-2] += zero_point[:, None] * flux**2
    variance[..., -2:] += of_place[..., None]
    if len(bright) >= _FEWEST_BRIGHT:
        some = Measured(measured.value[:, bright], variance[:, bright])
        scatter = some.value[..., :-2] - variability(some).mean
        for band, size in enumerate(flux[bright].T.clip(1e-9)):
            floor = _floor(scatter[..., band] / size, some.variance[..., band] / size**2)
            variance[..., band] += floor * flux[:, band] ** 2
        floor = _floor(fit_tracks(some, dates).residual, some.variance[..., -2:])
        variance[..., -2:] += floor
        of_place += floor
    return Measured(measured.value, variance), np.median(of_place, axis=0)


def _noise_scale(measured: Measured) -> Array:
    """The factor on the variances: (epochs, parameters)."""
    weight = 1 / measured.variance
    total = weight.sum(0) + 1e-30
    share_left = 1 - weight / total  # a measurement draws the mean towards itself
    squares = weight * (measured.value - (weight * measured.value).sum(0) / total) ** 2 / share_left.clip(0.1)
    usable = (weight > 0) & (share_left > 0.1)

    def typical(values: Array, assumed: float) -> float:
        return (len(values) * _median(values) / _MEDIAN_SQUARE + _TRUST * assumed) / (len(values) + _TRUST)

    scale = np.empty((len(weight), weight.shape[-1]))
    for parameter, (values, kept) in enumerate(
        zip(squares.transpose(2, 0, 1), usable.transpose(2, 0, 1), strict=True)
    ):
        overall = typical(values[kept], 1)
        scale[:, parameter] = [typical(one[some], overall) for one, some in zip(values, kept, strict=True)]
    return scale


def _floor(scatter: Array, variance: Array) -> float:
    """The variance to add, for half of the scatter to be as small as expected."""
    seen = np.isfinite(variance)
    return min(max(_median(scatter[seen] ** 2 / _MEDIAN_SQUARE - variance[seen]), 0), _HIGHEST_FLOOR**2)


def _median(values: Array) -> float:
    return float(np.median(values)) if len(values) else 0.0
