"""The paper's loop, and the schedule that it follows."""

from dataclasses import replace

import numpy as np

from .model.scene import Noise, Scene
from .model.view import Weighting
from .model.whitening import measure_whitening
from .steps.detection import detect_sources
from .steps.fitting import fit_linear, refine_positions
from .steps.misfit import refit_bright_stars
from .steps.pruning import prune_sources
from .steps.psf_refinement import refine_psf
from .steps.saturation import refit_saturated
from .steps.sky import estimate_sky, find_nebulosity
from .steps.wings import draw_wings

# The field and the PSF are measured ever more rarely, as the model settles.
_REVIEW_PASSES = (0, 1, 2, 5, 8, 12, 17)
_BLEND_FALL = 0.3  # each pass
_GROWTH_IN_NOISE, _GROWTH_IN_CONFUSION = 0.03, 0.012  # of the list in one pass, below which it has converged


def run_passes(scene: Scene) -> Scene:
    """Find and fit sources until few more appear."""
    settings = scene.settings
    blend_threshold = settings.blend_threshold
    counts = [0, 0]
    for passno in range(settings.max_passes):
        scene = scene.having(estimate_sky(scene))
        new, noise = detect_sources(scene, blend_threshold, passno)
        model, unsettled = fit_linear(scene, new)
        scene = scene.having(model, noise)
        scene = scene.having(refine_positions(scene, unsettled))
        scene = scene.having(prune_sources(scene, passno))
        counts.append(len(scene.model.sources))
        if passno + 1 >= settings.min_passes and _has_converged(scene, counts):
            break
        if passno in _REVIEW_PASSES:
            scene = scene.having(draw_wings(scene))
            scene = scene.having(refit_saturated(scene))
            scene = scene.having(_adapt_to_field(scene))
            scene = scene.having(*refine_psf(scene, passno))
        blend_threshold = _lowered(scene, blend_threshold)
    return scene


def finish(scene: Scene) -> Scene:
    """The last pass: fluxes at fixed positions."""
    scene = scene.having(draw_wings(scene))
    scene = scene.having(estimate_sky(scene))
    scene = scene.having(refit_saturated(scene))
    scene = scene.having(fit_linear(scene, move=False)[0])
    return scene.having(refit_bright_stars(scene))


def run_forced_passes(scene: Scene) -> Scene:
    """Fit the sky and the fluxes of the scene's sources, which stay where they are."""
    for passno in range(4):
        scene = scene.having(estimate_sky(scene))
        if passno in (1, 2):
            scene = scene.having(_adapt_to_field(scene))
        scene = scene.having(refit_saturated(scene, move=False))
        scene = scene.having(fit_linear(scene, move=False)[0])
        scene = scene.having(draw_wings(scene))
        if passno in (1, 2):
            scene = scene.having(*refine_psf(scene, passno))
    return scene.having(refit_bright_stars(scene))


def _adapt_to_field(scene: Scene) -> Noise:
    if not scene.settings.adaptive:
        return scene.noise
    data, psf = scene.data, scene.model.psf
    whitening = measure_whitening(scene.residual[:, *data.box], data.weight[:, *data.box], psf.centre)
    return replace(
        find_nebulosity(scene), whitening=whitening, weighting=Weighting.of(psf, data.weight, whitening)
    )


def _lowered(scene: Scene, blend_threshold: float) -> float:
    """Fainter companions can be believed once positions have settled, down to the misfit of the PSF."""
    floor = max(scene.settings.blend_floor, 2 * scene.noise.psf_misfit)
    return min(max(blend_threshold * _BLEND_FALL, floor), scene.settings.blend_threshold)


def _has_converged(scene: Scene, counts: list[int]) -> bool:
    """Where confusion outweighs noise, each new source lowers the threshold for the next, so wait longer."""
    noise_limited = scene.noise.whitening is not None and np.all(
        2 * scene.data.sigma**2 > scene.noise.whitening.residual_variance
    )
    earlier, before, now = counts[-3:]
    if noise_limited:
        return now <= before * (1 + _GROWTH_IN_NOISE)
    return now <= earlier * (1 + _GROWTH_IN_CONFUSION) ** 2
