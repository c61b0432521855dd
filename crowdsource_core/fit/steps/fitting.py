"""The linear fit and the refinement of positions."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array

from ..model.scene import Model, Scene
from ..model.shapes import point_flux
from ..model.sources import Sources
from ..model.view import filtered
from ..solver import LinearProblem, solve
from ..solver.normal import solve_alone
from .sky import sky_terms

_LONGEST_SHIFT = 0.5  # pixels; the derivatives hold no farther
_BRIGHT = 25  # S/N
_DAMPING = 0.005
_PAIR_REACH = 0.6  # of the stamp size


def linear_problem(scene: Scene, sources: Sources, *, move: bool = True) -> LinearProblem:
    terms = sky_terms(scene)
    if terms is not None:
        terms = np.array(
            [filtered(term * (scene.data.weight > 0), scene.noise.weighting.taps) for term in terms]
        )
    return LinearProblem(
        residual=scene.filtered_residual,
        weight=scene.noise.weighting.weight,
        stamps=scene.stamps(sources),
        x=sources.x,
        y=sources.y,
        flux=np.maximum(point_flux(sources, scene.model.psf), 0) * move,
        sky_terms=terms,
        damping=_DAMPING if move else 1e-4,
        tolerance=0.03 if move else 3e-3,
        reach=_PAIR_REACH * scene.model.psf.stamp_size,
    )


def fit_linear(scene: Scene, new: Sources | None = None, *, move: bool = True) -> Model:
    """Solve for the fluxes, the shifts if `move`, and the sky terms.

    `new` sources join the model. Their light is still in the residual, so their fluxes start from zero.
    """
    guesses = current = scene.model.sources
    if new is not None:
        guesses, current = current + new, current + new.moved(0, 0, -new.flux)
    model, step = _solve_for(scene, guesses, ~guesses.saturated, move=move)
    return replace(model, sources=_stepped(scene, current, step))


def need_second_step(scene: Scene, new: Sources) -> bool:
    """One linear step from their peaks brings faint sources within their errors, but not bright ones."""
    flux_weight = new.values_in(scene.noise.weighting.flux_weight)
    return 2 * int(np.count_nonzero((new.flux.T**2 * flux_weight).sum(0) > _BRIGHT**2)) > len(new)


def refine_positions(scene: Scene) -> Sources:
    """The paper's centroids of neighbour-subtracted images."""
    sources = scene.model.sources
    # Both of a close pair move at once, so each goes half way.
    return _stepped(
        scene, sources, solve_alone(linear_problem(scene, sources)) / 2 * ~sources.saturated[:, None]
    )


def recentre_stars(scene: Scene) -> Sources:
    """An error of the PSF's width does not move a star, so its core may count in full for its position."""
    sources, band = scene.model.sources, scene.data.sigma.argmin()
    peak = sources.flux[:, band] * scene.model.psf.centre[band].max()
    felt = np.max(scene.noise.psf_errors.peak) * peak > scene.data.sigma[band]
    free = felt & (peak > 0.8 * scene.cores[band][sources.pixels]) & ~sources.extended & ~sources.saturated
    if not free.any():
        return sources
    _, step = _solve_for(scene.having(replace(scene.noise, weighting=scene.noise.whitened)), sources, free)
    step[:, :-2] = 0
    return _stepped(scene, sources, step)


def _solve_for(scene: Scene, sources: Sources, free: Array, *, move: bool = True) -> tuple[Model, Array]:
    """The model with its new sky, and each source's step."""
    model, solution = (
        scene.model,
        solve(linear_problem(scene, sources[free], move=move), scene.settings.solver),
    )
    if (terms := sky_terms(scene)) is not None:
        model = replace(
            model, sky=model.sky + np.einsum("kb,kbyx->byx", solution.sky, terms).astype(np.float32)
        )
    step = np.zeros((len(sources), solution.sources.shape[1]))
    step[np.flatnonzero(free)] = np.where(np.isfinite(solution.sources), solution.sources, 0)
    # A galaxy takes part as a point, which frees its neighbours. Its own step waits for its true shape.
    step[sources.extended] = 0
    return model, step


def _stepped(scene: Scene, sources: Sources, step: Array) -> Sources:
    dx, dy = step[:, -2], step[:, -1]
    scale = _LONGEST_SHIFT / np.maximum(np.sqrt(dx**2 + dy**2), _LONGEST_SHIFT)
    return scene.data.confined(sources.moved(scale * dx, scale * dy, step[:, :-2]))
