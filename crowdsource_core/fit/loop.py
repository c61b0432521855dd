"""The paper's loop. `schedule.py` says what the defaults add to its steps."""

from .model.scene import Progress, PsfErrors, Scene
from .schedule import schedule_of
from .steps.detection import detect_sources
from .steps.fitting import fit_fluxes
from .steps.pace import count_sources, has_converged, next_pass
from .steps.pruning import prune_sources
from .steps.sky import estimate_sky

_FORCED_PASSES = 4


def run_passes(scene: Scene, known_errors: PsfErrors | None = None) -> Scene:
    """Find and fit sources until few more appear. A PSF whose errors are known needs less work."""
    schedule, scene = schedule_of(scene.settings), _begun(scene, known_errors)
    for _ in range(scene.settings.max_passes):
        scene = one_pass(scene)
        if has_converged(scene):
            break
        scene = scene.after(*schedule.review, next_pass)  # the review refines the PSF
    return scene.after(*schedule.finish)


def one_pass(scene: Scene) -> Scene:
    refine_positions = schedule_of(scene.settings).positions
    return scene.after(
        estimate_sky, detect_sources, fit_fluxes, *refine_positions, prune_sources, count_sources
    )


def learn_psf(scene: Scene) -> Scene:
    """Refine the PSF on an image of bright stars alone, for which two passes are enough."""
    first, second = schedule_of(scene.settings).calibration
    return _begun(scene).after(one_pass, *first, next_pass, one_pass, *second)


def refit_fluxes(scene: Scene) -> Scene:
    """Fit the fluxes of sources that keep their places and their shapes."""
    return scene.after(*schedule_of(scene.settings).fluxes)


def run_forced_passes(scene: Scene) -> Scene:
    """Fit the sky, the PSF and the fluxes of the scene's sources, which stay where they are."""
    for _ in range(_FORCED_PASSES - 1):
        scene = scene.after(estimate_sky, refit_fluxes, *schedule_of(scene.settings).forced_review)
    return scene.after(estimate_sky, refit_fluxes)


def _begun(scene: Scene, known_errors: PsfErrors | None = None) -> Scene:
    return scene.having(Progress(blend_threshold=scene.settings.blend_threshold, known_errors=known_errors))
