"""Whether a change that is seen at a source is its own.

In a crowd most sources have no row, and they vary too. So a row is marked only if the change is centred on
it, and is of a size that it is likelier to show than one of those.
"""

import numpy as np

from crowdsource_core.arrays import Array
from crowdsource_core.fit.model.shapes import major_sigma
from crowdsource_core.fit.model.sources import Sources

from .epoch_photometry import Histories

_TYPICAL_CHANGE = 0.2  # of a variable's flux; its logarithm has a scatter of about 1, with wide tails
_COUNTED = 0.2  # the brightest share of the sources, whose counts are complete
_COUNTS_SLOPE = 0.9  # of the logarithm of their number against that of the flux
_LEAST_OFFSET = 0.05  # pixels


def odds_of_own_change(histories: Histories, sources: Sources, place_error: Array, pixels: int) -> Array:
    """The odds for each source against all unseen ones, in an image of so many `pixels`."""
    (value, variance), flux = histories.measured, sources.flux.clip(0) + 1e-9
    weight, change = 1 / variance[..., :-2].astype(float), value[..., :-2] - histories.variability.mean
    power = (flux**2 * weight).sum(2) + 1e-30
    share = (change * flux * weight).sum(2) / power
    size = np.sqrt(((share**2 * power - 1).sum(0) / power.sum(0)).clip(1e-8))

    # A change that lies to one side of a source seems to move it in step with its flux.
    lever, trust = (share / (1 + share).clip(0.3))[..., None], 1 / variance[..., -2:]
    precision = (lever**2 * trust).sum(0) + 1
    offset = np.linalg.norm((lever * histories.tracks.residual * trust).sum(0) / precision, axis=1)
    spread = 1 / precision.mean(1) + _LEAST_OFFSET**2 + np.nan_to_num(place_error).clip(0, 0.5) ** 2
    spread += major_sigma(sources) ** 2  # a supernova anywhere in a galaxy is that galaxy's change
    of_place = (1 + offset**2 / spread / 6) ** -4 / (2 * np.pi * spread)
    of_size = 0.45 * (1 + np.log(size / _TYPICAL_CHANGE) ** 2 / 2) ** -2.5

    light = flux.sum(1)
    complete = np.quantile(light, 1 - _COUNTED) if len(light) else 1
    others = _COUNTED * len(light) / pixels * (size * light / _TYPICAL_CHANGE / complete) ** -_COUNTS_SLOPE
    return of_place * of_size / others
