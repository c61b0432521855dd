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
        groups=scene.image_groups(sources),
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


def fit_fluxes(scene: Scene) -> Model:
    """Add the sources just found, and solve for the fluxes and shifts of all."""
    return fit_linear(scene, scene.progress.found)


def fit_fluxes_in_place(scene: Scene) -> Model:
    return fit_linear(scene, move=False)


def refit_if_bright(scene: Scene) -> Model:
    """Take a second linear step if most new sources are bright. One brings faint ones within their errors."""
    new = scene.progress.found or Sources.none(scene.data.bands)
    snr_squared = (new.flux.T**2 * new.values_in(scene.noise.weighting.flux_weight)).sum(0)
    return fit_linear(scene) if 2 * np.count_nonzero(snr_squared > _BRIGHT**2) > len(new) else scene.model


def centroid_sources(scene: Scene) -> Sources:
    """Move each source to its centroid, with its neighbours subtracted, as the paper does."""
    sources = scene.model.sources
    # Both of a close pair move at once, so each goes half way.
    return _stepped(
        scene, sources, solve_alone(linear_problem(scene, sources)) / 2 * ~sources.saturated[:, None]
    )


def recentre_stars(scene: Scene) -> Sources:
    """Fit the places of bright stars with their cores at full weight, since a wrong width moves no star."""
    sources, band = scene.model.sources, scene.data.sigma.argmin()
    peak = sources.flux[:, band] * scene.model.psf.centre[band].max()
    felt = np.max(scene.noise.psf_errors.peak) * peak > scene.data.sigma[band]
    free = felt & (peak > 0.8 * scene.cores[band][sources.pixels]) & sources.is_point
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
