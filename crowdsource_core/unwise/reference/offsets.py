"""The offset of each subregion from a reference, from the residuals of its stars."""

from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array

_OUTLIER = 4  # sigma
_CAP, _CAPPED_MEAN = 4, 0.92  # χ², and its mean if it is capped there
_FEWEST_BEST = 10
_ROUNDS = 3


class Offsets(NamedTuple):
    value: Array
    variance: Array
    """These two are of each subregion."""
    weight: Array
    """Of each star; zero for an outlier."""
    floor: float
    """The variance of the best stars beyond their errors: real coadds have distortions that no fit shows."""


def fit_offsets(residual: Array, variance: Array, region: Array, count: int, spread: float) -> Offsets:
    """A subregion with few stars leans on the others, from which it differs by at least `spread`."""
    value = np.full(count, np.median(residual))
    best = np.argsort(variance)[: max(len(variance) // 4, _FEWEST_BEST)]
    for _ in range(_ROUNDS):
        left = residual - value[region]
        total = variance + (floor := _excess(left[best], variance[best]))
        weight = (left**2 <= _OUTLIER**2 * total) / total
        precision = np.bincount(region, weight, count) + 1e-30
        mean = np.bincount(region, weight * residual, count) / precision
        between = max(_variance_between(mean, precision), spread**2)
        trust = 1 / (between + 1 / precision)
        own = between * trust
        value = own * mean + (1 - own) * np.average(mean, weights=trust)
    return Offsets(value, (1 - own) * between + (1 - own) ** 2 / trust.sum(), weight, floor)


def _excess(left: Array, variance: Array) -> float:
    trials = np.append(0, np.median(variance) * np.logspace(-2, 6, 81))
    chi2 = np.minimum(left**2 / (variance + trials[:, None]), _CAP).sum(1)
    is_enough = chi2 <= _CAPPED_MEAN * (len(left) - 1)
    return trials[is_enough.argmax() if is_enough.any() else -1]


def _variance_between(mean: Array, precision: Array) -> float:
    """The estimate of DerSimonian and Laird."""
    if (freedom := np.sum(precision > 1e-29) - 1) < 1:
        return 0
    chi2 = precision @ (mean - np.average(mean, weights=precision)) ** 2
    return (chi2 - freedom) / (precision.sum() - precision @ precision / precision.sum())
