"""The date of the places in a full-depth coadd."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array

from ..coadds.visits import header_mjds

CRYOGENIC_MJD = 55310  # April 2010, the middle of the months in which W3 and W4 worked
_WORKING = np.array([[55203, 55593], [56639, 60523]])  # WISE slept between these
_UNEVEN = 0.03  # of the span, by which uneven coverage moves the mean date


class Date(NamedTuple):
    mjd: float
    error: float


UNKNOWN = Date(57200, 1000)
"""The mean dates of the releases run from 2010 to 2018."""


def date_of_coadds(headers: Sequence[str]) -> Date:
    """The middle of the time in which WISE worked, between the first and the last frame."""
    first, last = header_mjds(headers).reshape(-1, 2).T
    first, last = np.fmin.reduce(first, initial=np.nan), np.fmax.reduce(last, initial=np.nan)
    if np.isnan(first + last):
        return UNKNOWN
    spells = _WORKING.clip(first, last)
    days = np.diff(spells)[:, 0]
    mjd = np.average(spells.mean(1), weights=days) if days.sum() > 0 else (first + last) / 2
    return Date(float(mjd), float(_UNEVEN * (last - first) + 0.1))


def fitted_date(prior: Date, date: Date, left: Array, speed: Array, weight: Array) -> Date:
    """A better date, by the offsets that are `left` at a `date` of stars with some `speed` a day."""
    speed = speed - np.average(speed, axis=1, weights=weight)[:, None]
    precision = np.sum(weight * speed**2) + prior.error**-2
    pull = (prior.mjd - date.mjd) / prior.error**2 - np.sum(weight * speed * left)
    return Date(float(date.mjd + pull / precision), float(precision**-0.5))
