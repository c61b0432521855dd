"""The fit of one subregion, from its cutout to its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image

from ..large.given import scene_with_given_light
from ..large.refit import Patch, patches_of
from ..large.rows import with_large_rows
from ..loop import run_passes
from ..measure.columns import columns_of
from ..model.data import BORDER, MARGIN
from ..model.large_galaxy import LargeGalaxy
from ..model.psf import psf_at
from ..model.scene import Scene
from ..model.sources import Sources
from ..observation import Observation, PsfModel
from ..settings import FitSettings
from ..steps.wings import draw_wings
from .binning import Binning
from .calibration import Calibration
from .conditions import conditions_of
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
    followers: Sequence["FollowerCutout"] = ()
    cells: tuple[Array, Array] | None = None
    """The x and y at which the result should give its `conditions`."""

    @property
    def own_bands(self) -> list[int]:
        """The places of its own bands among all."""
        others = [each.band for each in self.followers]
        return [band for band in range(len(self.observation.image) + len(others)) if band not in others]

    @property
    def band_order(self) -> Array:
        """For each of all the bands, its place among its own and then the followers'."""
        return np.argsort([*self.own_bands, *(each.band for each in self.followers)])


class FollowerCutout(NamedTuple):
    band: int
    binning: Binning
    cutout: Cutout
    """On the binned pixels."""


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
    patches: Sequence[Patch] = ()
    """What a subregion leaves around each large galaxy, until the stitch."""
    galaxies: Sequence[LargeGalaxy] = ()
    """The large ones, after the stitch."""
    conditions: Columns | None = None
    """Those of `conditions_of`, in one subregion."""


def fitted_scene(cutout: Cutout) -> Scene:
    return with_large_rows(run_passes(first_scene(cutout), cutout.calibration.psf_errors))


def to_canvas(sources: Sources, subregion: Subregion) -> Sources:
    return sources.moved(MARGIN - subregion.origin[0], MARGIN - subregion.origin[1])


def from_canvas(sources: Sources, subregion: Subregion) -> Sources:
    return sources.moved(subregion.origin[0] - MARGIN, subregion.origin[1] - MARGIN)


def first_scene(cutout: Cutout) -> Scene:
    """The scene before any pass: the saturated stars, and the light of large or bright neighbours."""
    calibration, subregion, large = cutout.calibration, cutout.subregion, cutout.calibration.large
    psf = psf_at(cutout.psf, *subregion.centre, len(cutout.observation.image))
    psf = large.wing_change.applied(psf) if large.wing_change else psf
    psf = psf if calibration.psf_change is None else psf.corrected(calibration.psf_change)
    observation = marked(cutout.observation, calibration.unmarked, subregion.origin)
    scene = scene_with_given_light(observation, psf, cutout.settings, large, subregion.origin)
    stars = large.stars + large.peaks
    inside = stars.inside(*subregion.box, BORDER)
    outside = stars.inside(*subregion.box, psf.stamps.shape[-1] // 2) & ~inside
    model = replace(
        scene.model,
        sources=scene.data.confined(to_canvas(stars[inside & stars.saturated], subregion)),
        outside_stars=to_canvas(stars[outside], subregion),
        wing_error=large.wing_change.error if large.wing_change else 1.0,
    )
    return scene.having(draw_wings(scene.having(model)))


def result_of(scene: Scene, cutout: Cutout, rows: Array, *, move: bool = True) -> FitResult:
    subregion = cutout.subregion
    sources, columns = scene.model.sources[rows], columns_of(scene, rows, move=move)
    columns.update(x=sources.x + subregion.origin[0] - MARGIN, y=sources.y + subregion.origin[1] - MARGIN)
    conditions = cutout.cells and conditions_of(scene, cutout.cells, subregion, Binning(1))
    return replace(with_own_images(columns, scene, cutout), conditions=conditions)


def with_own_images(columns: Columns, scene: Scene, cutout: Cutout) -> FitResult:
    """Some columns, with what the stitch needs of the primary part's pixels."""
    subregion = cutout.subregion
    own = subregion.primary_within(MARGIN)
    patches = patches_of(scene, own, (subregion.origin[0] - MARGIN, subregion.origin[1] - MARGIN))
    if not cutout.keep_images:
        return FitResult(columns, patches=patches)
    model, sky, defects = (a[:, *own] for a in (scene.light, scene.model.sky, scene.data.defects))
    return FitResult(columns, model, sky, scene.model.psf.stamps[None], defects=defects, patches=patches)
