"""The fit of one subregion, from its cutout to its columns."""

from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image

from ..large.rows import with_large_rows
from ..loop import run_passes
from ..measure.columns import columns_of
from ..model.data import BORDER, MARGIN
from ..model.large_galaxy import PROFILE_ERROR, light_of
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
class Cutout:
    """One subregion's images, with all else that its fit needs."""

    observation: Observation
    psf: PsfModel
    calibration: Calibration
    subregion: Subregion
    settings: FitSettings
    keep_images: bool = False


@dataclass(frozen=True)
class FitResult:
    """The rows of a fit and, if it kept them, its images as (bands, rows, columns)."""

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


def fit_subregion(cutout: Cutout) -> FitResult:
    """Find and fit the sources of one subregion. Its columns are ready to be stitched."""
    return stitchable_result(fitted_scene(cutout), cutout, {})


def fitted_scene(cutout: Cutout) -> Scene:
    return with_large_rows(run_passes(first_scene(cutout), cutout.calibration.psf_errors))


def stitchable_result(scene: Scene, cutout: Cutout, more: Columns) -> FitResult:
    """The sources in and near the primary part. `more` columns have a row for each source of the scene."""
    found = from_canvas(scene.model.sources, subregion := cutout.subregion)
    depth = subregion.depth(found.x, found.y)
    beyond = found[np.isneginf(depth) & found.inside(*subregion.primary, BORDER + 0.5) & ~found.saturated]
    result = result_of(scene, cutout, depth > -SEAM)
    measured = np.isfinite(result.columns["flux"]).any(1)
    columns = result.columns | {
        name: values[depth > -SEAM] for name, values in (more | {"depth": depth}).items()
    }
    if not measured.all():
        columns = {name: values[measured] for name, values in columns.items()}
    return replace(result, columns=columns, beyond_edge=np.column_stack([beyond.x, beyond.y]))


def to_canvas(sources: Sources, subregion: Subregion) -> Sources:
    return sources.moved(MARGIN - subregion.origin[0], MARGIN - subregion.origin[1])


def from_canvas(sources: Sources, subregion: Subregion) -> Sources:
    return sources.moved(subregion.origin[0] - MARGIN, subregion.origin[1] - MARGIN)


def first_scene(cutout: Cutout) -> Scene:
    """The scene before any pass: the saturated stars, and the light of large or bright neighbours."""
    calibration, subregion = cutout.calibration, cutout.subregion
    psf = psf_at(cutout.psf, *subregion.centre, len(cutout.observation.image))
    change, stars = calibration.psf_change, calibration.bright_stars
    observation = marked(cutout.observation, calibration.unmarked, subregion.origin)
    galaxies = [each.moved(*np.negative(subregion.origin)) for each in calibration.large_galaxies]
    galaxies = [each for each in galaxies if each.touches(observation.shape)]
    if galaxies:
        variance = (PROFILE_ERROR * light_of(galaxies, observation.image)) ** 2
        observation = replace(
            observation, weight=np.divide(observation.weight, 1 + observation.weight * variance)
        )
    scene = Scene.empty(observation, psf if change is None else psf.corrected(change), cutout.settings)
    galaxies = [each.moved(MARGIN, MARGIN) for each in galaxies]
    inside = stars.inside(*subregion.box, BORDER)
    outside = stars.inside(*subregion.box, psf.stamps.shape[-1] // 2) & ~inside
    model = replace(
        scene.model,
        sources=scene.data.confined(to_canvas(stars[inside & stars.saturated], subregion)),
        outside_stars=to_canvas(stars[outside], subregion),
        large_galaxies=tuple(galaxies),
        given_light=light_of(galaxies, scene.data.image) if galaxies else None,
    )
    return scene.having(draw_wings(scene.having(model)))


def result_of(scene: Scene, cutout: Cutout, rows: Array, *, move: bool = True) -> FitResult:
    subregion = cutout.subregion
    sources, columns = scene.model.sources[rows], columns_of(scene, rows, move=move)
    columns.update(x=sources.x + subregion.origin[0] - MARGIN, y=sources.y + subregion.origin[1] - MARGIN)
    if not cutout.keep_images:
        return FitResult(columns)
    own = subregion.primary_within(MARGIN)
    model, sky, defects = (a[:, *own] for a in (scene.light, scene.model.sky, scene.data.defects))
    return FitResult(columns, model, sky, scene.model.psf.stamps[None], defects=defects)
