"""The linear fit and the refinement of positions."""

import numpy as np

from .arrays import Array
from .scene import Scene
from .sky import sky_terms
from .solver import LinearProblem, solve
from .solver.normal import solve_alone
from .sources import Sources

_LONGEST_SHIFT = 0.5  # pixels; the derivatives hold no farther
_DAMPING = 0.003
_PAIR_REACH = 0.7  # of the stamp size


def linear_problem(scene: Scene, sources: Sources, *, move: bool = True) -> LinearProblem:
    terms = sky_terms(scene)
    return LinearProblem(
        residual=scene.filtered_residual,
        weight=scene.view.weight,
        stamps=scene.stamps(sources),
        x=sources.x,
        y=sources.y,
        flux=sources.flux.clip(0) * move,
        sky_terms=None
        if terms is None
        else np.array([scene.view.filtered(t * (scene.weight > 0)) for t in terms]),
        damping=_DAMPING if move else 1e-5,
        tolerance=0.03 if move else 1e-3,
        reach=_PAIR_REACH * scene.psf.stamp_size,
    )


def fit_linear(scene: Scene, new: Sources | None = None, *, move: bool = True) -> None:
    """Solve for the fluxes, the shifts if `move`, and the sky terms. `new` sources are not in the model yet."""
    saturated, stars = scene.sources[scene.sources.saturated], scene.sources[~scene.sources.saturated]
    new = new or Sources.none(len(scene.image))
    step = solve(linear_problem(scene, stars + new, move=move), scene.settings.solver)
    if (terms := sky_terms(scene)) is not None:
        scene.set_sky(scene.sky + np.einsum("kb,kbyx->byx", step.sky, terms).astype(np.float32))
    scene.set_sources(saturated + _stepped(scene, stars + new.moved(0, 0, -new.flux), step.sources))


def refine_positions(scene: Scene) -> None:
    if scene.settings.adaptive:
        for _ in range(1):
            fit_linear(scene)
        return
    # The paper's centroids, from neighbour-subtracted images. Close pairs move at once, so go half way.
    saturated, stars = scene.sources[scene.sources.saturated], scene.sources[~scene.sources.saturated]
    scene.set_sources(saturated + _stepped(scene, stars, solve_alone(linear_problem(scene, stars)) / 2))


def _stepped(scene: Scene, sources: Sources, step: Array) -> Sources:
    dx, dy = step[:, -2], step[:, -1]
    scale = _LONGEST_SHIFT / np.maximum(np.sqrt(dx**2 + dy**2), _LONGEST_SHIFT)
    return scene.confined(sources.moved(scale * dx, scale * dy, step[:, :-2]))
