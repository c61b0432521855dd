"""Large galaxies that overlap so far that none of them can be fitted alone."""

from itertools import permutations

import numpy as np

from crowdsource_core.arrays import Array

from ..kernels.convolution import smoothed_by
from ..model.large_galaxy import CELLS, LargeGalaxy
from ..steps.peaks import local_maxima
from .acceptance import is_galaxy, is_hopeful
from .rounds import MOST_ROUNDS, Field, Round, one_round, small_guess

_MOST_MEMBERS = 3
_LEAST_SUMMIT = 0.1  # of the highest
_LEAST_APART = 0.8  # half-light radii: closer members are halves of one galaxy


def fit_as_several(whole: Field, blend: Round) -> list[LargeGalaxy]:
    """Fit a galaxy at each summit of a blend, in turn. If they fit far better, their light is given."""
    members = [small_guess(whole, x, y) for x, y in _summits(blend)]
    if len(members) < 2:
        return []
    for sweep in range(2 * MOST_ROUNDS):
        rounds = []
        for number, member in enumerate(members):
            whole.give(member, -1)
            rounds.append(one_round(whole, member))
            members[number] = rounds[-1].fitted.galaxy
            whole.give(members[number])
        is_hopeless = sweep and not all(is_hopeful(whole, each) for each in rounds)
        if is_hopeless or all(each.is_settled for each in rounds):
            break
    is_better = max(each.fitted.misfit for each in rounds) < blend.fitted.misfit / 2
    are_apart = all(one.distance(other.x, other.y) > _LEAST_APART for one, other in permutations(members, 2))
    if is_better and are_apart and all(is_galaxy(whole, each._replace(is_in_glare=False)) for each in rounds):
        return members
    for member in members:
        whole.give(member, -1)
    return []


def _summits(blend: Round) -> Array:
    """The x and y of the highest peaks of the light in a blend's box, its stars apart."""
    galaxy = blend.fitted.galaxy
    light = smoothed_by(blend.fitted.light, np.array([0.25, 0.5, 0.25]))
    x, y = local_maxima(light / np.float32(_LEAST_SUMMIT * light.max() + 1e-30), 1, CELLS - 1, CELLS - 1)
    highest = np.argsort(-light[np.rint(y).astype(int), np.rint(x).astype(int)])[:_MOST_MEMBERS]
    return galaxy.corner + (np.column_stack([x, y])[highest] + 0.5) * galaxy.binning - 0.5
