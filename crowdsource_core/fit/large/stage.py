"""What is too large for a subregion: the glare of bright stars, large galaxies, and streaks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from crowdsource_core.arrays import Image

from ..model.drawing import add_stamps
from ..model.large_galaxy import LargeGalaxy
from ..model.psf import Psf
from ..model.sources import Sources
from ..observation import Observation
from ..steps.saturation import fit_wings
from .beyond_edge import stars_beyond_edge
from .galaxies import find_large_galaxies
from .streaks import Streak, find_streaks
from .wings import WingChange, fit_wing_change

_FAINTEST_GLARE = 0.1  # of the noise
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


def fit_large_objects(
    observation: Observation, psf_at: Callable[[float, float], Psf], stars: Sources, peaks: Sources, *, refine_psf: bool
) -> LargeObjects:
    """`psf_at` gives one PSF for a whole subregion, and the saturated `stars` have been fitted with those."""
    usable = (observation.weight > 0) & np.isfinite(observation.image + observation.weight)
    image, weight = (np.where(usable, each, np.float32(0)) for each in (observation.image, observation.weight))
    typical, (rows, columns) = observation.typical_weight, observation.shape
    band, faintest = int(typical.argmax()), _FAINTEST_GLARE / np.sqrt(typical + 1e-30)
    given, change = np.zeros_like(image), None
    changed = {}

    def psf_of(x: float, y: float) -> Psf:
        psf = psf_at(x, y)
        if change and id(psf) not in changed:
            changed[id(psf)] = change.applied(psf)
        return changed.get(id(psf), psf)

    def by_psf(stars: Sources) -> list[tuple[Psf, Sources]]:
        psfs = list(map(psf_of, stars.x, stars.y))
        return [(psf, stars[np.array([own is psf for own in psfs])]) for psf in {id(psf): psf for psf in psfs}.values()]

    def draw(stars: Sources) -> None:
        for psf, own in by_psf(stars):
            add_stamps(given, psf.stamps, own, faintest)

    is_whole = stars.inside(slice(0, rows), slice(0, columns), -_AT_EDGE)
    stars, cut = stars[is_whole], stars[~is_whole]
    draw(stars)
    if refine_psf and (change := fit_wing_change(image - given, weight, stars, list(map(psf_at, stars.x, stars.y)))):
        stars = Sources.joined([fit_wings(image, weight, *each, subtracted=False)[0] for each in by_psf(stars)])
        given[:] = 0
        draw(stars)
    beyond = stars_beyond_edge(image - given, weight, band, psf_of)
    beyond += cut[(np.hypot(cut.x[:, None] - beyond.x, cut.y[:, None] - beyond.y) > _SAME_STAR).all(1)]
    draw(beyond)
    central = psf_of(columns / 2, rows / 2)
    galaxies = find_large_galaxies(image, weight, observation.no_deblend, central, band, given)
    for galaxy in galaxies:
        peaks = peaks[galaxy.distance(peaks.x, peaks.y) > 0.5]
    add_stamps(given, central.stamps, peaks, 3 * faintest)
    streaks = find_streaks(image - given, weight, central, stars + beyond + peaks)
    return LargeObjects(stars + beyond, peaks, change, galaxies, streaks)
