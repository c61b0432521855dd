"""The choice between a point, a galaxy and a pair, by the χ² that each leaves and by how common each is."""

from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array

from ...model.population import COMMON
from ...model.scene import Scene
from ...model.shapes import as_points, axis_ratio, is_large, major_sigma, split
from ...model.sources import Sources
from ..significance import LEAST_DISTINCTNESS
from .groups import Fitted, Groups

# The χ² that each must save where it is as likely as not. They call one star in 25 a galaxy.
_SIZE_COST, _COMPANION_COST = 6.0, 10.0
_POINT, _GALAXY, _PAIR, _GALAXY_AND_COMPANION = range(4)


@dataclass(frozen=True)
class Selection:
    """What each primary, with its companion if it has one, should become."""

    primaries: Array
    companions: Array
    sources: Sources
    new_companions: Sources
    """Those without flux are none."""
    merit: Array
    """The cost that this saves; infinite for a galaxy, which always takes its new fit."""
    owners: Array
    """For each of the `neighbours`, the row of the group that gives it its step."""
    neighbours: Array
    steps: Array

    def __getitem__(self, kept: Array) -> "Selection":
        """The selection of the groups that a mask keeps."""
        theirs = kept[self.owners]
        own = (
            self.primaries[kept],
            self.companions[kept],
            self.sources[kept],
            self.new_companions[kept],
            self.merit[kept],
        )
        owners = (kept.cumsum() - 1)[self.owners[theirs]]
        return Selection(*own, owners, self.neighbours[theirs], self.steps[theirs])

    def __add__(self, other: "Selection") -> "Selection":
        other = replace(other, owners=other.owners + len(self.primaries))
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Selection(*(a + b if isinstance(a, Sources) else np.concatenate([a, b]) for a, b in parts))  # type: ignore[arg-type]


def select_models(groups: Groups, starts: Sources, passno: int) -> Selection:
    """Choose each group's cheapest model. One costs its χ² over the scatter's, and twice ln of its rarity."""
    scene, population, paired = groups.scene, groups.population, groups.companions >= 0
    psf, primary, companion = (
        scene.model.psf,
        scene.model.sources[groups.primaries],
        scene.model.sources[groups.companions],
    )
    has_galaxy = primary.extended | paired & companion.extended
    was = np.where(paired, np.where(has_galaxy, _GALAXY_AND_COMPANION, _PAIR), has_galaxy * _GALAXY)
    share = population.share_at(primary)
    size_cost = _SIZE_COST * np.where(primary.extended, 0.5, 1) - 2 * np.log(
        2 * share
    )  # so that none flickers

    # What a group is now is fitted in full. Its rivals are given up as soon as they seem hopeless.
    point = groups.fit(as_points(primary.with_rows(paired, starts[paired]), psf))
    galaxy = groups.fit(starts, cutoff=np.where(was == _POINT, point.chi2 - size_cost, np.inf))
    to_beat = galaxy.chi2 + size_cost
    halves = zip(_halves(scene, galaxy.members[0]), (primary, companion), strict=True)
    # A pair has no width, so of what a galaxy saves it cannot save the part that is due to the minor axis.
    minor = axis_ratio(galaxy.members[0].shape) ** 4
    is_broad = (point.chi2 - galaxy.chi2) * minor / (1 + minor) > size_cost + _COMPANION_COST
    may_be_pair = (paired | (to_beat < point.chi2)) & ~(is_broad & (share > COMMON))
    pair = groups.fit(
        *(half.with_rows(paired, as_points(known[paired], psf)) for half, known in halves),
        cutoff=np.where(was == _PAIR, np.inf, np.where(may_be_pair, to_beat - _SIZE_COST, -1)),
    )
    both = groups.fit(primary, companion, cutoff=np.where(was == _GALAXY_AND_COMPANION, np.inf, -1))

    def apart(fitted: Fitted) -> Array:
        first, second = fitted.members
        return np.hypot(first.x - second.x, first.y - second.y)

    def chance_of(fitted: Fitted) -> Array:
        fainter = np.minimum(*(member.flux @ population.colour for member in fitted.members))
        return population.chance_of_companion(primary, fainter, apart(fitted))

    chance = chance_of(pair)
    is_seen = np.all([scene.data.best_weight[half.pixels] > 0 for half in pair.members], axis=0)
    in_cluster = population.clustering_at(primary) > 2
    # A source off the image starts on its edge, and a size would make up for the way it has yet to go.
    unsettled = ~primary.inside(*scene.data.box) & (passno == 0)

    def as_galaxy(fitted: Fitted) -> Array:
        """The cost as a galaxy. The PSF's error could mimic a tiny one, and a cluster a large one."""
        tiny = np.all([major_sigma(member) < psf.width / 5 for member in fitted.members], axis=0)
        large = np.any([is_large(member, psf) for member in fitted.members], axis=0)
        return np.where(tiny | unsettled | large & in_cluster, np.inf, fitted.chi2 + size_cost)

    costs = np.array(
        [
            point.chi2,
            np.where(chance**2 < share, as_galaxy(galaxy), np.inf),  # or two companions are likelier
            np.where(paired | is_seen, pair.chi2 + _COMPANION_COST - 2 * np.log(2 * chance), np.inf),
            as_galaxy(both) + _COMPANION_COST - 2 * np.log(2 * chance_of(both)),
        ]
    ).clip(max=1e300)
    best = costs.argmin(0)
    # As in detection, a new companion must be more than a stretch of its primary.
    best[(best == _PAIR) & ~paired & (scene.view.distinctness(apart(pair)) < LEAST_DISTINCTNESS)] = _POINT
    least = np.choose(best, costs)
    merit = np.where(primary.extended, np.inf, np.choose(was, costs) - least)

    fits, owners, none = (
        (point, galaxy, pair, both),
        groups.owners,
        replace(companion, flux=0 * companion.flux),
    )
    chosen = _picked(best, [fitted.members[0] for fitted in fits])
    new_companions = _picked(best, [none, none, pair.members[1], both.members[1]])
    steps = np.choose(best[owners, None], [fitted.steps for fitted in fits])
    steps[is_large(chosen, psf)[owners], -2:] = 0  # neighbours would move to make up for its profile
    new_companions.passno[~paired] = passno
    # A galaxy that might as well be a pair might as well have the flux of its brighter half.
    # These odds make no false row, so a companion costs no more than a size.
    odds = np.exp((least - costs[_PAIR] + _COMPANION_COST - _SIZE_COST).clip(max=0) / 2) * (best == _GALAXY)
    brighter = np.maximum(pair.members[0].flux, pair.members[1].flux)
    chosen.variance[:, :-2] += (odds / (1 + odds))[:, None] * (chosen.flux - brighter) ** 2
    return Selection(
        groups.primaries, groups.companions, chosen, new_companions, merit, owners, groups.neighbours, steps
    )


def _picked(which: Array, choices: list[Sources]) -> Sources:
    return Sources.joined(choices)[which * len(which) + np.arange(len(which))]


def _halves(scene: Scene, galaxies: Sources) -> list[Sources]:
    """Each galaxy as two points, the fainter on the side where more light is left."""
    primary, companion = split(galaxies, scene.model.psf)
    places = (companion.x, companion.y), (2 * galaxies.x - companion.x, 2 * galaxies.y - companion.y)
    left = [
        scene.colours[0] @ replace(companion, x=x, y=y).values_in(scene.residual)
        for x, y in (scene.data.within_border(*place) for place in places)
    ]
    turn = np.where(left[1] > left[0], -2, 0)
    return [
        half.moved(turn * (half.x - galaxies.x), turn * (half.y - galaxies.y))
        for half in (primary, companion)
    ]
