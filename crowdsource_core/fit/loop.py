"""The paper's loop."""

import numpy as np

from .detection import detect_sources
from .fitting import fit_linear, refine_positions
from .pruning import prune_sources
from .psf_refinement import refine_psf
from .saturation import refit_saturated
from .scene import Scene
from .sky import estimate_sky, find_nebulosity
from .whitening import measure_whitening


def run_passes(scene: Scene) -> None:
    settings = scene.settings
    blend = settings.blend_threshold
    for passno in range(settings.max_passes):
        before = len(scene.sources)
        estimate_sky(scene)
        if settings.adaptive and passno in [1, 2, 4, 7, 11, 16]:
            rows, columns = scene.box
            find_nebulosity(scene)
            scene.set_whitening(
                measure_whitening(
                    scene.residual[:, rows, columns], scene.weight[:, rows, columns], scene.psf.inner
                )
            )
        new = detect_sources(scene, blend, passno)
        fit_linear(scene, new)
        refine_positions(scene)
        prune_sources(scene)
        if passno in [0, 1, 3, 6, 10, 15]:
            refit_saturated(scene)
            refine_psf(scene)
            scene.draw_wings()
        blend = min(max(blend * 0.5, settings.blend_floor, 2 * scene.psf_misfit), settings.blend_threshold)
        if passno + 1 >= settings.min_passes and len(scene.sources) - before <= 0.003 * before:
            break


def run_forced_passes(scene: Scene) -> None:
    """Fit the sky and the fluxes of the scene's sources, which stay where they are."""
    for passno in range(4):
        estimate_sky(scene)
        if scene.settings.adaptive and passno in (1, 2):
            rows, columns = scene.box
            find_nebulosity(scene)
            scene.set_whitening(
                measure_whitening(
                    scene.residual[:, rows, columns], scene.weight[:, rows, columns], scene.psf.inner
                )
            )
        refit_saturated(scene, move=False)
        fit_linear(scene, move=False)
        scene.draw_wings()


def finish(scene: Scene) -> None:
    estimate_sky(scene)
    for _ in range(1):
        fit_linear(scene)
        prune_sources(scene)
    refit_saturated(scene)
    fit_linear(scene, move=False)
