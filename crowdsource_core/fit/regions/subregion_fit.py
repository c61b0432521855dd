"""The fit of one subregion, from its cutout to its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image

from ..kernels.interpolation import resized
from ..loop import finish, run_passes
from ..measure.columns import columns_of
from ..model.data import BORDER, MARGIN
from ..model.psf import psf_at
from ..model.scene import Scene
from ..model.sources import Sources
from ..observation import Observation, PsfModel
from ..settings import FitSettings
from ..steps.wings import draw_wings
from .calibration import Calibration
from .seams import SEAM
from .subregions import Subregion
from .unmarked import marked


@dataclass(frozen=True)
class FitResult:
    columns: Columns
    """An array for each column, with a row for each source; a second axis, if any, runs over the bands."""
    model: Image | None = None
    """The light of the sources, without the sky."""
    sky: Image | None = None
    psf: Image | None = None
    """The PSF as refined, (subregions, bands, side, side)."""
    psf_centres: Array | None = None
    """The x and y of the middle of each subregion."""
    defects: Array | None = None
    """The hot and cold pixels that were given no weight."""
    beyond_edge: Array | None = None
    """The x and y of the unsaturated sources that were fitted just off the image, and so have no row."""


def joined(columns: Columns, results: Sequence[FitResult], subregions: Sequence[Subregion]) -> FitResult:
    """The columns of a whole image, with the images of its subregions if they all kept theirs."""
    beyond = np.concatenate(
        [np.empty((0, 2)), *(each.beyond_edge for each in results if each.beyond_edge is not None)]
    )
    psfs = [result.psf for result in results if result.psf is not None]
    if len(psfs) < len(results):
        return FitResult(columns, beyond_edge=beyond)
    shape = psfs[0].shape[1], *(span.stop for span in subregions[-1].primary)
    model, sky = np.empty((2, *shape), np.float32)
    defects = np.empty(shape, bool)
    for subregion, result in zip(subregions, results, strict=True):
        defects[:, *subregion.primary] = result.defects
        model[:, *subregion.primary], sky[:, *subregion.primary] = result.model, result.sky
    radius = max(psf.shape[-1] for psf in psfs) // 2
    psf = np.concatenate([resized(psf, radius) for psf in psfs])
    centres = np.array([subregion.centre for subregion in subregions])
    return FitResult(columns, model, sky, psf, centres, defects, beyond)


def fit_subregion(
    cutout: Observation,
    psf: PsfModel,
    calibration: Calibration,
    subregion: Subregion,
    settings: FitSettings,
    *,
    keep_images: bool = False,
) -> FitResult:
    """Fit the cutout of one subregion; its columns are ready for `stitch`."""
    scene = fitted_scene(cutout, psf, calibration, subregion, settings)
    return stitchable_result(scene, subregion, keep_images, {})


def fitted_scene(
    cutout: Observation, psf: PsfModel, calibration: Calibration, subregion: Subregion, settings: FitSettings
) -> Scene:
    scene = first_scene(cutout, psf, calibration, subregion, settings)
    return finish(run_passes(scene, calibration.psf_errors))


def stitchable_result(scene: Scene, subregion: Subregion, keep_images: bool, more: Columns) -> FitResult:
    """The sources in and near the primary part. `more` columns have a row for each source of the scene."""
    found = scene.model.sources.moved(subregion.origin[0] - MARGIN, subregion.origin[1] - MARGIN)
    depth = subregion.depth(found.x, found.y)
    beyond = found[np.isneginf(depth) & found.inside(*subregion.primary, BORDER + 0.5) & ~found.saturated]
    result = result_of(scene, subregion, depth > -SEAM, keep_images)
    measured = np.isfinite(result.columns["flux"]).any(1)
    columns = result.columns | {
        name: values[depth > -SEAM] for name, values in (more | {"depth": depth}).items()
    }
    if not measured.all():
        columns = {name: values[measured] for name, values in columns.items()}
    return replace(result, columns=columns, beyond_edge=np.column_stack([beyond.x, beyond.y]))


def to_canvas(sources: Sources, subregion: Subregion) -> Sources:
    return sources.moved(MARGIN - subregion.origin[0], MARGIN - subregion.origin[1])


def first_scene(
    cutout: Observation,
    psf_model: PsfModel,
    calibration: Calibration,
    subregion: Subregion,
    settings: FitSettings,
) -> Scene:
    """It holds the saturated stars. Bright stars beyond it shine in, but are not fitted."""
    psf = psf_at(psf_model, *subregion.centre, len(cutout.image))
    change, stars = calibration.psf_change, calibration.bright_stars
    scene = Scene.empty(
        marked(cutout, calibration.unmarked, subregion.origin),
        psf if change is None else psf.corrected(change),
        settings,
    )
    inside = stars.inside(*subregion.box, BORDER)
    outside = stars.inside(*subregion.box, psf.stamps.shape[-1] // 2) & ~inside
    model = replace(
        scene.model,
        sources=scene.data.confined(to_canvas(stars[inside & stars.saturated], subregion)),
        outside_stars=to_canvas(stars[outside], subregion),
    )
    return scene.having(draw_wings(scene.having(model)))


def result_of(
    scene: Scene, subregion: Subregion, rows: Array, keep_images: bool, *, move: bool = True
) -> FitResult:
    sources, columns = scene.model.sources[rows], columns_of(scene, rows, move=move)
    columns.update(x=sources.x + subregion.origin[0] - MARGIN, y=sources.y + subregion.origin[1] - MARGIN)
    if not keep_images:
        return FitResult(columns)
    own = [
        slice(MARGIN + primary.start - span.start, MARGIN + primary.stop - span.start)
        for primary, span in zip(subregion.primary, subregion.box, strict=True)
    ]
    model, sky, defects = (a[:, *own] for a in (scene.light, scene.model.sky, scene.data.defects))
    return FitResult(columns, model, sky, scene.model.psf.stamps[None], defects=defects)
