"""What the fit over epochs is given. A place or a shift is a complex number here: x + iy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image


class Dates(NamedTuple):
    years: Array
    """Since the date of the positions; NaN if unknown."""
    sun: Array
    """The shift of a source whose parallax is one pixel."""

    @property
    def known(self) -> Array:
        return np.isfinite(self.years)

    @property
    def levers(self) -> Array:
        """The shift for each part of a *motion*: pixels a year along x and y, and the parallax in pixels."""
        return np.nan_to_num(np.column_stack([self.years, 1j * self.years, self.sun]))

    @property
    def design(self) -> Array:
        """The same for x and y, and then for the motion."""
        return np.column_stack([np.full((len(self.years), 2), [1, 1j]), self.levers])

    def shifts(self, motion: Array) -> Array:
        """The shift of each source at each date, as x + iy: (dates, sources)."""
        return self.levers @ motion.T

    def spread(self, motion: Array) -> Array:
        """The root mean square of each source's shifts; zero if there is no date."""
        return np.sqrt((np.abs(self.shifts(motion)) ** 2).sum(0) / max(len(self.years), 1))


@dataclass(frozen=True)
class Series:
    """The epochs of one subregion. They are read one at a time, as often as needed."""

    read: Callable[[int], tuple[Image, Image]]
    """An epoch's image and the inverse variance of its sky, on the pixels of the full-depth cutout."""
    dates: Dates
    sigma: Array
    """The noise of a pixel in a typical epoch, in each band."""
    shot_level: Array
    """The light that doubles a pixel's variance, in each band."""
    span: tuple[float, float]
    """The first and the last year in the full-depth image."""
    year_of_followers: float = 0.0
    """That of any bands that have no epochs."""

    def __len__(self) -> int:
        return len(self.dates.years)
