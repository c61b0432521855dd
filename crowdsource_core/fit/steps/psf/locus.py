"""Which sources are stars, what smooth field their shapes follow, and how far they scatter about it.

A star's shape is the field's, plus noise, plus the PSF's error with long tails. Galaxies and blends lie
much farther out. All arrays have a row for each source, brightest first, and a column for each mode.
"""

from dataclasses import dataclass

import numpy as np

from crowdsource_core.arrays import Array

from ...kernels.mesh import middle
from ...model.psf_field import DEGREES, SECOND_ORDER

USUAL_ERROR = 0.01
"""The PSF's error where too few stars show it. Its prior is a factor of 4 about half of this."""
FREEDOM = 4
"""Of the Student distributions that stand for long tails."""
_OUTLIERS = 0.15  # how far galaxies and blends lie from the field, as a share of the PSF
_TELLING = 40  # stars, the best, that set the error
_ERRORS = np.geomspace(3e-4, 0.15, 36)
_AMPLITUDES = np.append(0, np.geomspace(1e-3, 1, 16))  # of the field's prior


@dataclass(frozen=True)
class Locus:
    noise: Array
    """The variance of each measured mode."""
    by_error: Array
    """What a unit error of the PSF adds to that."""
    odds: float
    """That a source is a star, before its shape is seen."""

    def fit(self, polynomials: Array, seen: Array) -> tuple[Array, float, Array]:
        """The terms of each mode's field, the error that is left, and each source's chance to be a star."""
        squares = (seen[:, SECOND_ORDER] - self._commonest(seen[:_TELLING, SECOND_ORDER])) ** 2
        terms, leverage = np.zeros((len(DEGREES), seen.shape[1])), np.zeros(seen.shape)
        for modes in (SECOND_ORDER, SECOND_ORDER, slice(None)):
            variance = self.noise + self.likeliest_error(squares) ** 2 * self.by_error
            is_star = 1 - 1 / (1 + self._odds(squares, variance[:, SECOND_ORDER]))
            worth = is_star / variance[:, SECOND_ORDER.start]
            # Among sources with a tenth of the best stars' weight, galaxies could no longer be told.
            is_star[
                10 * worth < middle(np.sort(worth[is_star >= min(is_star.max(), 0.5)])[-_TELLING // 2 :])
            ] = 0
            trust = is_star * (FREEDOM + 3) / (FREEDOM + (squares / variance[:, SECOND_ORDER]).sum(1))
            # Halved, as trusting those that fit flatters the fit: NEOWISE frames got a field that was noise.
            weight = trust[:, None] / (2 * variance) + 1e-30
            terms[:, modes], leverage[:, modes] = _smooth_fit(polynomials, seen[:, modes], weight[:, modes])
            squares = ((seen - polynomials @ terms) ** 2 / (1 - leverage).clip(0.1))[:, SECOND_ORDER]
        return terms, self.likeliest_error(squares), is_star

    def likeliest_error(self, squares: Array) -> float:
        """The PSF's likeliest error, from the squared departures in the modes of the second order."""
        telling = np.argsort(self.noise[:, SECOND_ORDER.start])[:_TELLING]
        variance = (
            self.noise[telling, SECOND_ORDER] + _ERRORS[:, None, None] ** 2 * self.by_error[SECOND_ORDER]
        )
        cost = -2 * np.log1p(self._odds(squares[telling], variance)).sum(1)
        cost += (np.log(2 * _ERRORS / USUAL_ERROR) / np.log(4)) ** 2
        likelihood = np.exp((cost.min() - cost) / 2)
        return float(np.exp(np.log(_ERRORS) @ likelihood / likelihood.sum()))

    def _commonest(self, shapes: Array) -> Array:
        """The commonest shape. Galaxies differ, so it is the stars' even where they are the fewer."""
        spread = (self.noise[: len(shapes)] + (2 * USUAL_ERROR) ** 2 * self.by_error)[:, SECOND_ORDER]
        votes = np.log1p(self._odds((shapes[:, None] - shapes) ** 2, spread)).sum(1)
        return shapes[np.argmax(votes - (shapes**2).sum(1) / _OUTLIERS**2)]

    def _odds(self, squares: Array, variance: Array) -> Array:
        """The odds that each source is a star, given its squared departures in the second-order modes."""
        spread, broad = (1 + (squares / each) @ np.full(3, 1 / FREEDOM) for each in (variance, _OUTLIERS**2))
        ratio, volume = broad / spread, variance[..., 0] * variance[..., 1] * variance[..., 2]
        return self.odds * _OUTLIERS**3 * np.exp((FREEDOM + 3) / 2 * np.log(ratio)) / np.sqrt(volume)


def _smooth_fit(polynomials: Array, seen: Array, weight: Array) -> tuple[Array, Array]:
    """Least squares for each mode, under the prior whose amplitude has the most evidence; and the leverages.

    The prior falls with the degree, so few stars give a plane or nothing, and many give the detail. The modes
    weigh the stars nearly alike, so they share one design matrix.
    """
    prior, totals = 1 / DEGREES[1:] ** 1.5, weight.sum(0)
    share = (weight / totals).mean(1)
    level, centre = share @ seen, share @ polynomials[:, 1:]
    design = (polynomials[:, 1:] - centre) * prior
    strengths, axes = np.linalg.eigh(design.T * share @ design)
    design = design @ axes
    gradient = totals[:, None] * ((seen - level).T * share @ design)
    variances = _AMPLITUDES[:, None, None] ** 2
    gain = 1 + variances * np.outer(totals, strengths.clip(0))
    posterior = variances / gain
    evidence = (posterior * gradient**2 - np.log(gain)).sum(2) / 2
    evidence[0] = 2  # a uniform PSF needs no more than to be nearly as good
    posterior = posterior[evidence.argmax(0), np.arange(len(gradient))]
    slopes = prior * (posterior * gradient @ axes.T)
    return np.vstack([level - slopes @ centre, slopes.T]), share[:, None] * (
        design**2 @ posterior.T * totals + 1
    )
