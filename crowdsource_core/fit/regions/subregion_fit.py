"""The fit of one subregion, from its cutout to its columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image

from ..kernels.interpolation import resized
from ..loop import finish, run_forced_passes, run_passes
from ..measure.statistics import measure
from ..measure.uncertainty import total_errors
from ..model.data import BORDER, MARGIN
from ..model.defects import touches_defect
from ..model.psf import psf_at
from ..model.scene import Scene
from ..model.sources import Sources
from ..observation import Observation, PsfModel
from ..settings import FitSettings
from ..steps.saturation import HOLE_RADIUS
from ..steps.wings import draw_wings
from .calibration import Calibration
from .seams import SEAM
from .subregions import Subregion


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
    stars = calibration.bright_stars
    seeds = stars[stars.saturated & stars.inside(*subregion.box, BORDER)]
    scene = _scene(cutout, psf, calibration, subregion, settings, seeds)
    scene = finish(run_passes(scene))
    found = scene.model.sources.moved(subregion.origin[0] - MARGIN, subregion.origin[1] - MARGIN)
    depth = subregion.depth(found.x, found.y)
    beyond = found[np.isneginf(depth) & found.inside(*subregion.primary, BORDER + 0.5) & ~found.saturated]
    result = _result(scene, subregion, depth > -SEAM, keep_images)
    measured = np.isfinite(result.columns["flux"]).any(1)
    columns = result.columns | {"depth": depth[depth > -SEAM]}
    columns = {name: values[measured] for name, values in columns.items()}
    return replace(result, columns=columns, beyond_edge=np.column_stack([beyond.x, beyond.y]))


def force_subregion(
    cutout: Observation,
    psf: PsfModel,
    calibration: Calibration,
    subregion: Subregion,
    settings: FitSettings,
    targets: Sources,
    *,
    keep_images: bool = False,
) -> FitResult:
    """Measure the targets in the primary part of one subregion; the column `row` says which they are."""
    rows = np.flatnonzero(targets.inside(*subregion.box, BORDER + 0.5))
    stars, others = _claim_saturated(targets[rows], calibration.bright_stars, subregion)
    scene = _scene(cutout, psf, calibration, subregion, settings, stars, others)
    scene = run_forced_passes(scene)
    own = targets[rows].inside(*subregion.primary)
    result = _result(scene, subregion, own, keep_images, move=False)
    result.columns.update(x=targets.x[rows[own]], y=targets.y[rows[own]], row=rows[own])
    return result


def _claim_saturated(targets: Sources, bright: Sources, subregion: Subregion) -> tuple[Sources, Sources]:
    """The targets, with the one nearest to each saturated star standing for it; and the stars left over."""
    stars = bright[bright.saturated & bright.inside(*subregion.box, BORDER)]
    claimed = np.zeros(len(stars), bool)
    for star in range(len(stars) if len(targets) else 0):
        distance = np.hypot(targets.x - stars.x[star], targets.y - stars.y[star])
        if distance[nearest := distance.argmin()] < HOLE_RADIUS:
            targets.saturated[nearest], targets.flux[nearest], claimed[star] = True, stars.flux[star], True
    return targets, stars[~claimed]


def _scene(
    cutout: Observation,
    psf_model: PsfModel,
    calibration: Calibration,
    subregion: Subregion,
    settings: FitSettings,
    sources: Sources,
    fixed: Sources | None = None,
) -> Scene:
    """A scene that fits `sources`. Bright stars beyond it, and `fixed` ones, shine in but are not fitted."""
    psf = psf_at(psf_model, *subregion.centre, len(cutout.image))
    change = calibration.psf_change
    scene = Scene.empty(cutout, psf if change is None else psf.corrected(change), settings)
    noise = replace(scene.noise, psf_trusted_until=0 if change is None else 1)
    to_canvas = MARGIN - subregion.origin[0], MARGIN - subregion.origin[1]
    stars = calibration.bright_stars
    outside = stars.inside(*subregion.box, psf.stamps.shape[-1] // 2) & ~stars.inside(*subregion.box, BORDER)
    model = replace(
        scene.model,
        sources=scene.data.confined(sources.moved(*to_canvas)),
        outside_stars=(stars[outside] + fixed if fixed else stars[outside]).moved(*to_canvas),
    )
    return scene.having(draw_wings(scene.having(model)), noise)


def _result(
    scene: Scene, subregion: Subregion, rows: Array, keep_images: bool, *, move: bool = True
) -> FitResult:
    sources = scene.model.sources[rows]
    columns = measure(scene, sources) | {name: a[rows] for name, a in total_errors(scene, move=move).items()}
    # A large saturated core can leave a stamp with no weight, and the wings still give a flux.
    unseen = np.isnan(columns["dflux"]) & sources.saturated[:, None]
    columns["dflux"][unseen] = columns["dflux_total"][unseen]
    columns["dflux_total"] = np.maximum(columns["dflux_total"], columns["dflux"])
    snr = sources.flux.clip(0) / columns["dflux"]
    columns.update(
        x=sources.x + subregion.origin[0] - MARGIN,
        y=sources.y + subregion.origin[1] - MARGIN,
        flux=np.where(np.isnan(columns["dflux_total"]), np.nan, sources.flux).astype(np.float32),
        snr_joint=np.sqrt(np.nansum(snr**2, axis=1), dtype=np.float32),
        passno=sources.passno,
        nebulous=scene.noise.is_nebulous(sources),
        defective=touches_defect(scene.data.defects, sources, scene.model.psf, columns)
        & ~sources.saturated[:, None],
    )
    if not keep_images:
        return FitResult(columns)
    own = [
        slice(MARGIN + primary.start - span.start, MARGIN + primary.stop - span.start)
        for primary, span in zip(subregion.primary, subregion.box, strict=True)
    ]
    model, sky, defects = (
        a[:, *own] for a in (scene.cores + scene.model.wings, scene.model.sky, scene.data.defects)
    )
    return FitResult(columns, model, sky, scene.model.psf.stamps[None], defects=defects)
