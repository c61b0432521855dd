"""The paper's loop, and the schedule that it follows."""

import numpy as np

from .model.scene import Scene
from .model.whitening import measure_whitening
from .steps.detection import detect_sources
from .steps.fitting import fit_linear, refine_positions
from .steps.misfit import refit_bright_stars
from .steps.pruning import prune_sources
from .steps.psf_refinement import refine_psf
from .steps.saturation import refit_saturated
from .steps.sky import estimate_sky, find_nebulosity

# The field and the PSF are measured ever more rarely, as the model settles.
_REVIEW_PASSES = (0, 1, 2, 5, 8, 12, 17)
_BLEND_FALL = 0.3  # each pass
_GROWTH_IN_NOISE, _GROWTH_IN_CONFUSION = 0.03, 0.012  # of the list in one pass, below which it has converged


def run_passes(scene: Scene) -> None:
    """Find and fit sources until few more appear."""
    settings = scene.settings
    blend_threshold = settings.blend_threshold
    counts = [0, 0]
    for passno in range(settings.max_passes):
        estimate_sky(scene)
        new = detect_sources(scene, blend_threshold, passno)
        unsettled = fit_linear(scene, new)
        refine_positions(scene, unsettled)
        prune_sources(scene, passno)
        counts.append(len(scene.sources))
        if passno + 1 >= settings.min_passes and _has_converged(scene, counts):
            break
        if passno in _REVIEW_PASSES:
            scene.draw_wings()
            refit_saturated(scene)
            _adapt_to_field(scene)
            refine_psf(scene, passno)
        blend_threshold = _lowered(scene, blend_threshold)


def finish(scene: Scene) -> None:
    """The last pass: fluxes at fixed positions."""
    scene.draw_wings()
    estimate_sky(scene)
    refit_saturated(scene)
    fit_linear(scene, move=False)
    refit_bright_stars(scene)


def run_forced_passes(scene: Scene) -> None:
    """Fit the sky and the fluxes of the scene's sources, which stay where they are."""
    for passno in range(4):
        estimate_sky(scene)
        if passno in (1, 2):
            _adapt_to_field(scene)
        refit_saturated(scene, move=False)
        fit_linear(scene, move=False)
        scene.draw_wings()
        if passno in (1, 2):
            refine_psf(scene, passno)
    refit_bright_stars(scene)


def _adapt_to_field(scene: Scene) -> None:
    if scene.settings.adaptive:
        find_nebulosity(scene)
        scene.set_whitening(
            measure_whitening(scene.residual[:, *scene.box], scene.weight[:, *scene.box], scene.psf.centre)
        )


def _lowered(scene: Scene, blend_threshold: float) -> float:
    """Fainter companions can be believed once positions have settled, down to the misfit of the PSF."""
    floor = max(scene.settings.blend_floor, 2 * scene.psf_misfit)
    return min(max(blend_threshold * _BLEND_FALL, floor), scene.settings.blend_threshold)


def _has_converged(scene: Scene, counts: list[int]) -> bool:
    """Where confusion outweighs noise, each new source lowers the threshold for the next, so wait longer."""
    noise_limited = scene.whitening is not None and np.all(
        2 * scene.noise**2 > scene.whitening.residual_variance
    )
    earlier, before, now = counts[-3:]
    if noise_limited:
        return now <= before * (1 + _GROWTH_IN_NOISE)
    return now <= earlier * (1 + _GROWTH_IN_CONFUSION) ** 2
