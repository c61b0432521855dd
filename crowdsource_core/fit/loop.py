"""The paper's loop, and the schedule that it follows."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .model.population import COMMON, Population
from .model.scene import PsfErrors, Scene
from .steps.bright_sources import refit_bright_sources
from .steps.detection import detect_sources
from .steps.fitting import fit_linear, need_second_step, recentre_stars, refine_positions
from .steps.pruning import prune_sources, with_light
from .steps.psf.refinement import refine_psf
from .steps.saturation import refit_saturated
from .steps.shapes.choice import judge_shapes, reshaped
from .steps.shapes.groups import refit_galaxies
from .steps.sky import estimate_sky, find_nebulosity
from .steps.weighting import reweight, whiten
from .steps.wings import draw_wings

_BLEND_FALL = 0.3  # each pass
_QUIET, _FIRST_QUIET = 4, 8  # the residual's variance over the noise's; the first pass leaves more
_EARLY_PASSES = 3
_PSF_GROWTH = 1.5  # of the list, before a good PSF gains by cleaner stars
_FALL_BY_CROWDING, _MOST_FALL = 3, 0.25  # of the scatter; the list then ends as long, a pass sooner


class _Pace(NamedTuple):
    """Shares by which the list of sources grows."""

    settled: float
    """In one pass, once it has converged."""
    review: float
    """Before the field, the PSF and the shapes are measured again."""


# Where confusion outweighs noise, each new source lowers the threshold for the next.
_IN_NOISE, _IN_CONFUSION = _Pace(0.09, 1.0), _Pace(0.015, 0.25)


def run_passes(scene: Scene, known: PsfErrors | None = None) -> Scene:
    """Find and fit sources until few more appear. A PSF whose errors are `known` needs less work."""
    settings = scene.settings
    blend_threshold = settings.blend_threshold
    counts, reviewed, refined = [0, 0], 0, 0
    for passno in range(settings.max_passes):
        scene = _after_pass(scene, passno, blend_threshold)
        counts.append(len(scene.model.sources))
        if passno + 1 >= settings.min_passes and _has_converged(scene, counts):
            break
        if passno < 2 or counts[-1] > reviewed * (1 + _pace(scene).review) or not settings.adaptive:
            is_psf_due = passno < 2 or counts[-1] > _PSF_GROWTH * refined
            scene, reviewed = _reviewed(scene, passno, known, is_psf_due), counts[-1]
            refined = reviewed if is_psf_due else refined
        blend_threshold = _lowered(scene, blend_threshold)
    return scene


def learn_psf(scene: Scene) -> Scene:
    """From an image of bright stars alone, for which two passes are enough."""
    threshold = scene.settings.blend_threshold
    scene = _refitted(_with_refined_psf(_whitened(_with_wings(_after_pass(scene, 0, threshold)))))
    return _with_refined_psf(_whitened(_after_pass(scene, 1, _lowered(scene, threshold))))


def _after_pass(scene: Scene, passno: int, blend_threshold: float) -> Scene:
    scene = scene.having(estimate_sky(scene))
    new, noise = detect_sources(scene, blend_threshold, passno, _scatter_left(scene, passno))
    scene = scene.having(fit_linear(scene, new), noise)
    if not scene.settings.adaptive:
        scene = scene.having(refine_positions(scene))
    elif need_second_step(scene, new):
        scene = scene.having(fit_linear(scene))
    return scene.having(prune_sources(scene, passno))


def _reviewed(scene: Scene, passno: int, known: PsfErrors | None, is_psf_due: bool) -> Scene:
    """With the field, the PSF and the shapes measured again."""
    if passno == 0:  # later passes add too few wings to draw them before the PSF is refined
        scene = _with_wings(scene)
    if not scene.settings.adaptive:
        return _refitted(_with_refined_psf(scene))
    may_hurry = known is not None or _pace(scene) is _IN_CONFUSION  # else it is quick, and few stars tell
    is_settled = may_hurry and passno > 0 and scene.noise.psf_errors.are_small
    judged = scene = _whitened(scene)
    if is_settled:  # the PSF changes so little that one residual serves for it and for the shapes
        scene = _with_refined_psf(scene) if is_psf_due else scene
        if len(scene.model.sources) < len(judged.model.sources):  # a false saturated star took its row along
            judged = scene
    elif passno == 0 and known is not None and _is_quiet(scene, _FIRST_QUIET):
        judged = scene = scene.having(replace(scene.noise, psf_errors=known))
    else:
        judged = scene = _refitted(_with_refined_psf(scene))
    # In a crowd of stars, any galaxy that can be told from them is among the first sources.
    if passno < 2 or not is_settled or Population.of(judged).most_galaxies > COMMON:
        scene = scene.having(reshaped(scene, judge_shapes(judged, passno)))
    scene = _with_wings(scene)
    scene = scene.having(find_nebulosity(scene))
    return scene.having(reweight(scene))


def _with_wings(scene: Scene) -> Scene:
    return scene.having(draw_wings(scene))


def _whitened(scene: Scene) -> Scene:
    return scene.having(whiten(scene)) if scene.settings.adaptive else scene


def _with_refined_psf(scene: Scene) -> Scene:
    """Its steps all read one residual."""
    return scene.having(*refine_psf(scene), refit_saturated(scene))


def _refitted(scene: Scene) -> Scene:
    scene = _with_wings(scene)
    if scene.settings.adaptive:
        scene = scene.having(reweight(scene))
    return scene.having(fit_linear(scene))


def finish(scene: Scene) -> Scene:
    """The last pass: the shapes, and then the fluxes at fixed positions. Sources left with none go."""
    scene = _with_wings(scene)
    scene = _with_saturated_refitted(scene.having(estimate_sky(scene)))
    if not scene.settings.adaptive:
        return _last_fluxes(scene)
    passno = int(scene.model.sources.passno.max(initial=0))
    verdicts = judge_shapes(scene, passno, thorough=True)
    scene = scene.having(recentre_stars(scene))  # from the same residual
    scene = _last_fluxes(scene.having(reshaped(scene, verdicts)))
    return scene.having(with_light(scene.model.sources))


def refit_fluxes(scene: Scene) -> Scene:
    """Of sources that keep their places and their shapes."""
    scene = _with_saturated_refitted(_with_wings(scene), move=False)
    return _last_fluxes(scene.having(refit_galaxies(scene)))


def _last_fluxes(scene: Scene) -> Scene:
    scene = scene.having(fit_linear(scene, move=False))
    return scene.having(refit_bright_sources(scene)) if scene.settings.adaptive else scene


def _with_saturated_refitted(scene: Scene, *, move: bool = True) -> Scene:
    if not scene.model.sources.saturated.any():
        return scene
    return _with_wings(scene.having(refit_saturated(scene, move=move)))


def run_forced_passes(scene: Scene) -> Scene:
    """Fit the sky, the PSF and the fluxes of the scene's sources, which stay where they are."""
    adaptive = scene.settings.adaptive
    for passno in range(4):
        scene = scene.having(estimate_sky(scene))
        scene = refit_fluxes(scene)
        if passno < 3:
            scene = _with_wings(scene)
            if adaptive:
                scene = scene.having(find_nebulosity(scene))
                scene = scene.having(whiten(scene))
            scene = _with_wings(scene.having(*refine_psf(scene)))
            if adaptive:
                scene = scene.having(reweight(scene))
    return scene


def _lowered(scene: Scene, blend_threshold: float) -> float:
    """Fainter companions can be believed once positions have settled, down to the misfit of the PSF."""
    floor = max(scene.settings.blend_floor, 2 * scene.noise.psf_errors.misfit)
    return min(max(blend_threshold * _BLEND_FALL, floor), scene.settings.blend_threshold)


def _scatter_left(scene: Scene, passno: int) -> float:
    """The share of it that is not due to the sources about to be found. The last pass takes it as it is."""
    early = min(_EARLY_PASSES, scene.settings.min_passes - 1, scene.settings.max_passes - 1)
    if passno >= early or _pace(scene) is _IN_CONFUSION:
        return 1.0
    return 1 - min(_FALL_BY_CROWDING * scene.crowding, _MOST_FALL)


def _pace(scene: Scene) -> _Pace:
    return _IN_NOISE if _is_quiet(scene, _QUIET) else _IN_CONFUSION


def _is_quiet(scene: Scene, limit: float) -> bool:
    whitening = scene.noise.whitening
    return whitening is not None and bool(np.all(whitening.residual_variance < limit * scene.data.sigma**2))


def _has_converged(scene: Scene, counts: list[int]) -> bool:
    passes = 1 if (pace := _pace(scene)) is _IN_NOISE else 2
    return counts[-1] <= counts[-1 - passes] * (1 + pace.settled) ** passes
