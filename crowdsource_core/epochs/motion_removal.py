"""The full-depth image as it would be if nothing moved, so that a mover is one row and not a streak."""

from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.pairs import close_pairs
from crowdsource_core.fit.model.data import BORDER
from crowdsource_core.fit.model.drawing import add_stamps
from crowdsource_core.fit.model.psf import Psf, radii
from crowdsource_core.fit.model.scene import Scene
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.observation import Observation
from crowdsource_core.fit.steps.significance import matched_at
from crowdsource_core.fit.steps.wings import draw_wings

from .search.changes import Changes
from .search.visits import Visits
from .series import Series

SMEARED = 0.1
"""The spread, in pixels, above which a motion lowers a static flux by more than 0.2%."""
_FAST = 0.8  # PSF sigmas of spread; from here on the differences alone give a mover's flux
_APART = 0.25  # and from here on they may, for a source that outshines its noise
_STREAK_ERROR = 0.1  # of its light: it is drawn before the PSF has been refined
_SAME_SOURCE = 0.7  # pixels
_FAINTEST = 0.02  # of the pixel noise


@dataclass(frozen=True)
class MotionRemoved:
    cutout: Observation
    """Slow movers are points in it. Fast ones and transients are absent, so they blend with nothing."""
    transient_light: Image
    changes: Changes
    is_fast: Array
    """Of each mover."""


@dataclass(frozen=True)
class StaticFit:
    """A finished static fit, with what is known so far of its sources' changes."""

    scene: Scene
    motion: Array
    is_fast: Array
    is_transient: Array
    found: int
    """How many sources the static fit found. The transients and the fast movers follow them."""


def remove_motion(
    cutout: Observation, scene: Scene, series: Series, visits: Visits, changes: Changes
) -> MotionRemoved:
    data, psf, spread = scene.data, scene.model.psf, visits.dates.spread(changes.motion)
    kept = (spread > SMEARED) & changes.movers.inside(*data.box, BORDER)
    changes = replace(
        changes,
        movers=changes.movers[kept],
        motion=changes.motion[kept],
        stands_alone=changes.stands_alone[kept],
    )
    is_fast = (spread[kept] > _FAST * psf.width) | (
        changes.stands_alone & (spread[kept] > _APART * psf.width)
    )
    streaks = _drawn(_along_tracks(visits, changes), scene)
    transients = _drawn(changes.transients, scene)
    smear = streaks - _drawn(changes.movers[~is_fast], scene)

    # The full-depth image may hold other epochs too, so and its outliers have been rejected. So along a
    # track and at a transient, the visits' own mean takes its place.
    on_track = _near_tracks(changes, series, psf, data.shape) & (visits.total_weight > 0)
    image = cutout.image + (on_track * visits.mean - smear - transients)[:, *data.box]
    weight = np.where(on_track, np.minimum(data.weight, visits.total_weight), np.inf)[:, *data.box]
    weight = np.minimum(cutout.weight, weight)
    weight /= 1 + weight * (_STREAK_ERROR * smear[:, *data.box]) ** 2
    return MotionRemoved(replace(cutout, image=image, weight=weight), transients, changes, is_fast)


def restore_movers(scene: Scene, removed: MotionRemoved) -> StaticFit:
    """The fit of a cutout from which motion was removed, with the fast movers and the transients put back.

    Nothing is fitted again: the epochs have told them from their neighbours better than one image could.
    """
    changes, is_fast, found = removed.changes, removed.is_fast, scene.model.sources
    counterparts = nearest(changes.transients, found, _SAME_SOURCE)
    rows, excess = counterparts[counterparts >= 0], changes.transients.flux[counterparts >= 0]
    lone = scene.data.confined(changes.transients[counterparts < 0])
    at_rest = matched_at(scene, scene.residual, scene.data.weight, lone.pixels) / (
        lone.values_in(scene.noise.plain.flux_weight) + 1e-30
    )
    # In a band that has no epochs, only the full-depth image can give a flux.
    added = lone.moved(0, 0, at_rest.T * (lone.flux == 0)) + scene.data.confined(changes.movers[is_fast])
    sources = found.with_rows(rows, found[rows].moved(0, 0, excess)) + added
    light = removed.transient_light + _drawn(changes.movers[is_fast], scene)
    data = replace(scene.data, image=scene.data.image + light * (scene.data.weight > 0))
    scene = replace(scene, data=data).having(sources)

    motion, is_transient = np.zeros((len(sources), 3)), np.arange(len(sources)) >= len(found)
    slow = nearest(changes.movers[~is_fast], found, 2 * _SAME_SOURCE)
    motion[slow[slow >= 0]] = changes.motion[~is_fast][slow >= 0]
    fast = np.arange(len(sources)) >= len(sources) - is_fast.sum()
    motion[fast], is_transient[fast] = changes.motion[is_fast], False
    is_transient[rows] = excess.sum(1) > found.flux[rows].sum(1)
    return StaticFit(scene.having(draw_wings(scene)), motion, fast, is_transient, len(found))


def nearest(sources: Sources, others: Sources, reach: float) -> Array:
    """For each source, the row of the nearest other within reach, or else −1."""
    both, rows = sources + others, np.full(len(sources), -1)
    first, second, distance = close_pairs(both.x, both.y, reach)
    source, other = np.sort([first, second], axis=0)[:, np.argsort(-distance, kind="stable")]
    mixed = (source < len(sources)) & (other >= len(sources))
    rows[source[mixed]] = other[mixed] - len(sources)
    return rows


def _drawn(sources: Sources, scene: Scene) -> Image:
    image = np.zeros_like(scene.data.image)
    add_stamps(image, scene.model.psf.stamps, sources, _FAINTEST * scene.data.sigma)
    return image


def _along_tracks(visits: Visits, changes: Changes) -> Sources:
    """Each mover in each visit, with the share of its flux that the visit gives to the mean."""
    movers, (height, width) = changes.movers, visits.mean.shape[1:]
    places = movers.x + 1j * movers.y + visits.dates.shifts(changes.motion)
    row, column = np.rint([places.imag.clip(0, height - 1), places.real.clip(0, width - 1)]).astype(np.intp)
    weight = visits.weight[:, np.arange(len(visits))[:, None], row, column]
    total = visits.total_weight[:, row, column]
    share = np.divide(weight, total, out=np.full(weight.shape, 1 / max(len(visits), 1)), where=total > 0)
    flux = share.transpose(1, 2, 0) * movers.flux
    return Sources.at(places.real.ravel(), places.imag.ravel(), flux.reshape(-1, flux.shape[-1]))


def _near_tracks(changes: Changes, series: Series, psf: Psf, shape: tuple[int, int]) -> Array:
    near, disc = (
        np.zeros((1, *shape), np.float32),
        (radii(psf.stamp_size // 2) < 4 * psf.width).astype(np.float32),
    )
    add_stamps(
        near,
        disc[None],
        replace(changes.transients, flux=np.ones((len(changes.transients), 1))),
        np.array([0.5]),
        exact=False,
    )
    for x, y, (along_x, along_y, _) in zip(changes.movers.x, changes.movers.y, changes.motion, strict=True):
        years = np.linspace(*series.span, int(np.hypot(along_x, along_y) * np.ptp(series.span)) + 2)
        track = Sources.at(x + along_x * years, y + along_y * years, np.ones((len(years), 1)))
        add_stamps(near, disc[None], track, np.array([0.5]), exact=False)
    return near > 0
