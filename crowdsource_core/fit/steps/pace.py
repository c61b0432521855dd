"""How fast the loop goes: when it reviews the field, how it lowers its thresholds, and when it stops."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.scene import Progress, Scene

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


def count_sources(scene: Scene) -> Progress:
    return replace(
        scene.progress,
        counts=(*scene.progress.counts, len(scene.model.sources)),
        was_confused=_pace(scene) is _IN_CONFUSION,
    )


def has_converged(scene: Scene) -> bool:
    """Whether the last pass, or in confusion the last two, added few sources."""
    counts, passes = scene.progress.counts, 1 if (pace := _pace(scene)) is _IN_NOISE else 2
    is_settled = counts[-1] <= counts[-1 - passes] * (1 + pace.settled) ** passes
    return is_settled and scene.progress.passno + 1 - scene.progress.delay >= scene.settings.min_passes


def is_review_due(scene: Scene) -> bool:
    progress = scene.progress
    return progress.passno < 2 or progress.counts[-1] > progress.reviewed * (1 + _pace(scene).review)


def begin_review(scene: Scene) -> Progress:
    progress, count = scene.progress, len(scene.model.sources)
    is_psf_due = progress.passno < 2 or count > _PSF_GROWTH * progress.refined
    refined, in_confusion = count if is_psf_due else progress.refined, _pace(scene) is _IN_CONFUSION
    return replace(
        progress, reviewed=count, refined=refined, is_psf_due=is_psf_due, in_confusion=in_confusion
    )


def is_psf_settled(scene: Scene) -> bool:
    """Whether stars have shown the PSF to be good. Unless the field is crowded, few of them tell."""
    progress = scene.progress
    may_hurry = progress.known_errors is not None or progress.in_confusion
    return may_hurry and progress.passno > 0 and scene.noise.psf_errors.are_small


def is_psf_known(scene: Scene) -> bool:
    """Whether the whole image's calibration may stand in for the first refinement."""
    progress = scene.progress
    return progress.passno == 0 and progress.known_errors is not None and _is_quiet(scene, _FIRST_QUIET)


def next_pass(scene: Scene) -> Progress:
    """Lower B, down to the misfit of the PSF: fainter companions can be believed once positions settle."""
    progress, settings = scene.progress, scene.settings
    floor = max(settings.blend_floor, 2 * scene.noise.psf_errors.misfit)
    lowered = min(max(progress.blend_threshold * _BLEND_FALL, floor), settings.blend_threshold)
    is_late = (
        settings.adaptive and progress.passno == 1 and progress.was_confused and _pace(scene) is _IN_NOISE
    )
    return replace(
        progress, passno=progress.passno + 1, blend_threshold=lowered, delay=progress.delay or int(is_late)
    )


def scatter_left(scene: Scene) -> float:
    """The share of the residual's scatter that is not due to the sources about to be found."""
    early = min(_EARLY_PASSES, scene.settings.min_passes - 1, scene.settings.max_passes - 1)
    if scene.progress.passno - scene.progress.delay >= early or _pace(scene) is _IN_CONFUSION:
        return 1.0
    return 1 - min(_FALL_BY_CROWDING * scene.crowding, _MOST_FALL)


def _pace(scene: Scene) -> _Pace:
    return _IN_NOISE if _is_quiet(scene, _QUIET) and not _is_cluster(scene) else _IN_CONFUSION


def _is_cluster(scene: Scene) -> bool:
    """Whether many of the sources lie in a patch of confusion, on a sky that is otherwise quiet."""
    sources = scene.model.sources
    some = slice(None, None, len(sources) // 200 + 1)
    scatter = scene.data.scatter_mesh.at(scene.noise.scatter[0], sources.x[some], sources.y[some])
    usual = max(float(np.median(scene.noise.scatter[0])), 1)
    return bool(3 * np.count_nonzero((scatter / usual) ** 2 > _QUIET) > len(scatter))


def _is_quiet(scene: Scene, limit: float) -> bool:
    whitening = scene.noise.whitening
    return whitening is not None and bool(np.all(whitening.residual_variance < limit * scene.data.sigma**2))
