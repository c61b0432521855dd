"""What is too large for a subregion: the glare of bright stars, large galaxies, and streaks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..model.drawing import add_stamps
from ..model.large_galaxy import LargeGalaxy
from ..model.psf import Psf
from ..model.sources import Sources
from ..observation import Observation
from ..steps.saturation import fit_wings
from .beyond_edge import stars_beyond_edge
from .galaxies import find_large_galaxies, measure_known_galaxies
from .rounds import Field
from .streaks import Streak, find_streaks
from .wings import WingChange, fit_wing_change

_FAINTEST_GLARE = 0.2  # of the noise
_AT_EDGE = 2  # pixels: the edge has cut the core of a saturated star so close to it
_SAME_STAR = 25  # pixels


@dataclass(frozen=True)
class LargeObjects:
    stars: Sources
    """The saturated stars, and the bright ones beyond the edge."""
    peaks: Sources
    """Unsaturated stars whose wings reach into other subregions."""
    wing_change: WingChange | None = None
    galaxies: tuple[LargeGalaxy, ...] = ()
    streaks: tuple[Streak, ...] = ()


@dataclass(frozen=True)
class SubregionPsfs:
    """The PSF of each subregion, by its index, and the x and y of the subregions' centres."""

    of: Callable[[int], Psf]
    centres: Array

    def at(self, x: float, y: float) -> Psf:
        return self.of(self._index(x, y))

    def groups(self, stars: Sources) -> list[tuple[Psf, Sources]]:
        indices = np.array(list(map(self._index, stars.x, stars.y)))
        return [(self.of(index), stars[indices == index]) for index in np.unique(indices).tolist()]

    def changed(self, change: WingChange) -> "SubregionPsfs":
        return SubregionPsfs(cache(lambda index: change.applied(self.of(index))), self.centres)

    def _index(self, x: float, y: float) -> int:
        return int(np.hypot(*(self.centres - (x, y)).T).argmin())


def fit_large_objects(
    observation: Observation,
    psfs: SubregionPsfs,
    stars: Sources,
    peaks: Sources,
    known: Sequence[LargeGalaxy],
    *,
    refine_psf: bool,
    search: bool,
) -> LargeObjects:
    """Each kind is fitted with the light of those before it taken away."""
    usable = observation.usable
    image, weight = (
        np.where(usable, each, np.float32(0)) for each in (observation.image, observation.weight)
    )
    typical, (rows, columns) = observation.typical_weight, observation.shape
    band, faintest = int(typical.argmax()), _FAINTEST_GLARE / np.sqrt(typical + 1e-30)

    def with_light(light: Image, stars: Sources) -> Image:
        for psf, own in psfs.groups(stars):
            add_stamps(light, psf.stamps, own, faintest)
        return light

    is_whole = stars.inside(slice(0, rows), slice(0, columns), -_AT_EDGE)
    stars, cut = stars[is_whole], stars[~is_whole]
    given, change = with_light(np.zeros_like(image), stars), None
    if refine_psf and (
        change := fit_wing_change(image - given, weight, stars, list(map(psfs.at, stars.x, stars.y)))
    ):
        psfs = psfs.changed(change)
        stars = Sources.joined(
            [fit_wings(image, weight, *each, subtracted=False)[0] for each in psfs.groups(stars)]
        )
        given = with_light(np.zeros_like(image), stars)

    beyond = stars_beyond_edge(image - given, weight, band, psfs.at)
    beyond += cut[(np.hypot(cut.x[:, None] - beyond.x, cut.y[:, None] - beyond.y) > _SAME_STAR).all(1)]
    stars, central = stars + beyond, psfs.at(columns / 2, rows / 2)

    whole = Field(image, weight, with_light(given, beyond), central)
    galaxies = measure_known_galaxies(whole, known)
    if search:
        galaxies = find_large_galaxies(whole, observation.no_deblend, galaxies)
    for galaxy in galaxies:
        peaks = peaks[galaxy.distance(peaks.x, peaks.y) > 0.5]  # its nucleus is no star

    add_stamps(given, central.stamps, peaks, faintest)
    streaks = (
        find_streaks(image - given, weight, central, stars + peaks)
        if search and not observation.counts_photons
        else ()
    )
    return LargeObjects(stars, peaks, change, galaxies, streaks)
