"""The steps that the paper's preset and the defaults each take, as data that `loop.py` follows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from .model.population import COMMON, Population
from .model.scene import Model, Noise, Scene, Step
from .model.sources import Sources
from .settings import FitSettings
from .steps.bright_sources import refit_bright_sources
from .steps.fitting import centroid_sources, fit_fluxes_in_place, fit_linear, recentre_stars, refit_if_bright
from .steps.pace import begin_review, is_psf_known, is_psf_settled, is_review_due
from .steps.pruning import drop_dark_sources, prune_reshaped
from .steps.psf.refinement import refine_psf
from .steps.saturation import refit_saturated
from .steps.shapes.choice import reshaped, select_shapes
from .steps.shapes.groups import refit_galaxies
from .steps.sky import estimate_sky, find_nebulosity
from .steps.weighting import reweight, whiten
from .steps.wings import draw_wings

Steps = tuple[Step, ...]
Condition = Callable[[Scene], object]


@dataclass(frozen=True, kw_only=True)
class Schedule:
    positions: Steps
    """After the linear fit of each pass."""
    review: Steps
    """Between two passes."""
    finish: Steps
    """After the last pass."""
    fluxes: Steps
    """For sources that keep their places and their shapes."""
    forced_review: Steps
    """Between two passes over such sources."""
    calibration: tuple[Steps, Steps]
    """After each of two passes over a mosaic of bright stars."""


def first_of(*cases: tuple[Condition, Steps], otherwise: Steps = ()) -> Step:
    """One step that takes those of the first case whose condition holds."""
    return lambda scene: scene.after(*next((steps for holds, steps in cases if holds(scene)), otherwise))


def when(condition: Condition, *steps: Step) -> Step:
    return first_of((condition, steps))


def _refine_psf(scene: Scene) -> tuple[Model, Noise, Sources]:
    """Refine the PSF and refit the saturated stars, both from one residual."""
    return *refine_psf(scene), refit_saturated(scene)


def _choose_shapes(scene: Scene) -> Sources:
    return reshaped(scene, select_shapes(scene, scene.progress.passno))


def _take_known_errors(scene: Scene) -> Noise:
    return replace(scene.noise, psf_errors=scene.progress.known_errors or scene.noise.psf_errors)


def _refine_psf_and_shapes(scene: Scene) -> Scene:
    """Do both from one residual, which serves once the PSF hardly changes."""
    refined = scene.after(_refine_psf) if scene.progress.is_psf_due else scene
    if len(refined.model.sources) < len(scene.model.sources):  # a false saturated star took its row along
        scene = refined
    # In a crowd of stars, any galaxy that can be told from them is among the first sources.
    if scene.progress.passno < 2 or Population.of(scene).most_galaxies > COMMON:
        return refined.having(reshaped(refined, select_shapes(scene, scene.progress.passno)))
    return refined


def _finish_shapes(scene: Scene) -> Sources:
    """Choose every source's model and recentre the bright stars, both from one residual."""
    choices = select_shapes(scene, int(scene.model.sources.passno.max(initial=0)), thorough=True)
    return reshaped(scene.after(recentre_stars), choices)


def _refit_saturated(*, move: bool) -> Step:
    return when(
        lambda scene: scene.model.sources.saturated.any(), partial(refit_saturated, move=move), draw_wings
    )


# Later passes add too few wings to draw them before the PSF is refined.
_first_wings = when(lambda scene: scene.progress.passno == 0, draw_wings)
_LAST_SKY = draw_wings, estimate_sky, _refit_saturated(move=True)
_FLUXES = draw_wings, _refit_saturated(move=False), refit_galaxies, fit_fluxes_in_place
_NEW_PSF = _refine_psf, draw_wings, reweight, fit_linear

PAPER = Schedule(
    positions=(centroid_sources,),
    review=(_first_wings, _refine_psf, draw_wings, fit_linear),
    finish=(*_LAST_SKY, fit_fluxes_in_place),
    fluxes=_FLUXES,
    forced_review=(draw_wings, refine_psf, draw_wings),
    calibration=((draw_wings, _refine_psf, draw_wings, fit_linear), (_refine_psf,)),
)

_psf_and_shapes = first_of(
    (is_psf_settled, (_refine_psf_and_shapes,)),
    (is_psf_known, (_take_known_errors, _choose_shapes)),
    otherwise=(*_NEW_PSF, _choose_shapes),
)
_REVIEW = begin_review, _first_wings, whiten, _psf_and_shapes, draw_wings, find_nebulosity, reweight

ADAPTIVE = Schedule(
    positions=(refit_if_bright,),
    review=(when(is_review_due, *_REVIEW),),
    finish=(
        *_LAST_SKY,
        _finish_shapes,
        prune_reshaped,
        fit_fluxes_in_place,
        refit_bright_sources,
        drop_dark_sources,
    ),
    fluxes=(*_FLUXES, refit_bright_sources),
    forced_review=(draw_wings, find_nebulosity, whiten, refine_psf, draw_wings, reweight),
    calibration=((draw_wings, whiten, *_NEW_PSF), (whiten, _refine_psf)),
)


def schedule_of(settings: FitSettings) -> Schedule:
    return ADAPTIVE if settings.adaptive else PAPER
