"""The linear fit and the refinement of positions."""

import numpy as np

from crowdsource_core.arrays import Array

from ..model.scene import Scene
from ..model.sources import Sources
from ..solver import LinearProblem, solve
from ..solver.normal import solve_alone
from .sky import sky_terms

_LONGEST_SHIFT = 0.5  # pixels; the derivatives hold no farther
_SETTLED_SHIFT = 0.1
_DAMPING = 0.005
_PAIR_REACH = 0.7  # of the stamp size


def linear_problem(scene: Scene, sources: Sources, *, move: bool = True) -> LinearProblem:
    terms = sky_terms(scene)
    if terms is not None:
        terms = np.array([scene.view.filtered(term * (scene.weight > 0)) for term in terms])
    return LinearProblem(
        residual=scene.filtered_residual,
        weight=scene.view.weight,
        stamps=scene.stamps(sources),
        x=sources.x,
        y=sources.y,
        flux=np.maximum(sources.flux, 0) * move,
        sky_terms=terms,
        damping=_DAMPING if move else 1e-4,
        tolerance=0.03 if move else 3e-3,
        reach=_PAIR_REACH * scene.psf.stamp_size,
    )


def fit_linear(scene: Scene, new: Sources | None = None, *, move: bool = True) -> Array:
    """Solve for the fluxes, the shifts if `move`, and the sky terms, and return which sources are unsettled.

    `new` sources join the scene. Their light is still in the residual, so their fluxes start from zero.
    """
    guesses = current = scene.sources
    if new is not None:
        guesses, current = current + new, current + new.moved(0, 0, -new.flux)
    step = _solve_for(scene, guesses, ~guesses.saturated, move=move)
    unsettled = _take_step(scene, current, step)
    unsettled[len(current) - len(new or ()) :] = True
    return unsettled


def refine_positions(scene: Scene, unsettled: Array) -> None:
    """Fit the unsettled sources again, or else take the paper's centroids of neighbour-subtracted images."""
    if scene.settings.adaptive:
        _take_step(scene, scene.sources, _solve_for(scene, scene.sources, unsettled))
    else:
        # Both of a close pair move at once, so each goes half way.
        step = solve_alone(linear_problem(scene, scene.sources)) / 2
        _take_step(scene, scene.sources, step * ~scene.sources.saturated[:, None])


def _solve_for(scene: Scene, sources: Sources, free: Array, *, move: bool = True) -> Array:
    solution = solve(linear_problem(scene, sources[free], move=move), scene.settings.solver)
    if (terms := sky_terms(scene)) is not None:
        scene.set_sky(scene.sky + np.einsum("kb,kbyx->byx", solution.sky, terms).astype(np.float32))
    step = np.zeros((len(sources), solution.sources.shape[1]))
    step[np.flatnonzero(free)] = np.nan_to_num(solution.sources, posinf=0, neginf=0)
    return step


def _take_step(scene: Scene, sources: Sources, step: Array) -> Array:
    dx, dy = step[:, -2], step[:, -1]
    shift = np.sqrt(dx**2 + dy**2)
    scale = _LONGEST_SHIFT / np.maximum(shift, _LONGEST_SHIFT)
    scene.set_sources(scene.confined(sources.moved(scale * dx, scale * dy, step[:, :-2])))
    return shift > _SETTLED_SHIFT
