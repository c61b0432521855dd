"""The entry points: fit an image, or measure it at given positions."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import repeat

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from crowdsource_core.errors import InputError

from .arrays import Array, Columns, Image
from .calibration import Calibration, calibrate
from .loop import finish, run_forced_passes, run_passes
from .observation import Observation, PsfModel, psf_at
from .scene import BORDER, MARGIN, Scene
from .settings import FitSettings
from .sources import Sources
from .statistics import measure
from .subregions import SEAM, Subregion, plan_subregions, stitch
from .uncertainty import total_errors


@dataclass(frozen=True)
class FitResult:
    columns: Columns
    """An array for each column, with a row for each source; a second axis, if any, runs over the bands."""
    model: Image | None = None
    """The light of the sources, without the sky."""
    sky: Image | None = None


def fit_image(
    observation: Observation,
    psf: PsfModel,
    settings: FitSettings | None = None,
    *,
    threads: int = 1,
    keep_images: bool = False,
) -> FitResult:
    """Find and fit the sources of all bands at once. Fluxes are in units of the PSF as it is scaled."""
    chosen = settings or FitSettings()

    def fit(subregion: Subregion, calibration: Calibration) -> FitResult:
        return fit_subregion(
            observation[subregion.box], psf, calibration, subregion, chosen, keep_images=keep_images
        )

    parts, model, sky = _over_subregions(fit, observation, psf, chosen, threads)
    return FitResult(stitch(parts), model, sky)


def force_photometry(
    observation: Observation,
    psf: PsfModel,
    x: ArrayLike,
    y: ArrayLike,
    settings: FitSettings | None = None,
    *,
    threads: int = 1,
    keep_images: bool = False,
) -> FitResult:
    """Fit fluxes at fixed positions, which must lie on the image. The rows are in the order given."""
    chosen = settings or FitSettings()
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"x and y must be lists of one length, but have the shapes {x.shape} and {y.shape}")
    height, width = observation.shape
    targets = Sources.at(x, y, np.zeros((len(x), len(observation.image))))
    if len(off := np.flatnonzero(~targets.inside(slice(0, height), slice(0, width)))):
        raise InputError(f"position {off[0]}, at x={x[off[0]]:g} and y={y[off[0]]:g}, is not on the image")
    if observation.saturated is not None:
        targets.saturated[:] = observation.saturated[targets.pixels]

    def fit(subregion: Subregion, calibration: Calibration) -> FitResult:
        rows = np.flatnonzero(targets.inside(*subregion.box, BORDER))
        scene = _scene(observation[subregion.box], psf, calibration, subregion, chosen, targets[rows])
        run_forced_passes(scene)
        own = targets[rows].inside(*subregion.primary)
        result = _result(scene, subregion, own, keep_images, move=False)
        result.columns.update(x=targets.x[rows[own]], y=targets.y[rows[own]], row=rows[own])
        return result

    parts, model, sky = _over_subregions(fit, observation, psf, chosen, threads)
    order = np.argsort(np.concatenate([part.pop("row") for part in parts]))
    return FitResult(
        {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}, model, sky
    )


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
    run_passes(scene)
    finish(scene)
    x0, y0 = subregion.origin
    depth = subregion.depth(scene.sources.x + x0 - MARGIN, scene.sources.y + y0 - MARGIN)
    result = _result(scene, subregion, depth > -SEAM, keep_images)
    result.columns["depth"] = depth[depth > -SEAM]
    return result


def _scene(
    cutout: Observation,
    model: PsfModel,
    calibration: Calibration,
    subregion: Subregion,
    settings: FitSettings,
    sources: Sources,
) -> Scene:
    psf = psf_at(model, *subregion.centre, len(cutout.image))
    scene = Scene(
        cutout, psf if calibration.psf_change is None else psf.corrected(calibration.psf_change), settings
    )
    if calibration.psf_change is not None:
        scene.psf_trusted_until = 1
    to_canvas = MARGIN - subregion.origin[0], MARGIN - subregion.origin[1]
    stars = calibration.bright_stars
    outside = stars.inside(*subregion.box, psf.stamps.shape[-1] // 2) & ~stars.inside(*subregion.box, BORDER)
    scene.outside_stars = stars[outside].moved(*to_canvas)
    scene.set_sources(sources.moved(*to_canvas))
    scene.draw_wings()
    return scene


def _result(
    scene: Scene, subregion: Subregion, rows: Array, keep_images: bool, *, move: bool = True
) -> FitResult:
    sources = scene.sources[rows]
    columns = measure(scene, sources) | {name: a[rows] for name, a in total_errors(scene, move=move).items()}
    # A large saturated core can leave a stamp with no weight, and the wings still give a flux.
    unseen = np.isnan(columns["dflux"]) & sources.saturated[:, None]
    columns["dflux"][unseen] = columns["dflux_total"][unseen]
    columns["dflux_total"] = np.maximum(columns["dflux_total"], columns["dflux"])
    columns.update(
        x=sources.x + subregion.origin[0] - MARGIN,
        y=sources.y + subregion.origin[1] - MARGIN,
        flux=np.where(np.isnan(columns["dflux_total"]), np.nan, sources.flux).astype(np.float32),
        passno=sources.passno,
        nebulous=scene.is_nebulous(sources),
    )
    if not keep_images:
        return FitResult(columns)
    own = [
        slice(MARGIN + primary.start - span.start, MARGIN + primary.stop - span.start)
        for primary, span in zip(subregion.primary, subregion.box, strict=True)
    ]
    return FitResult(columns, (scene.cores + scene.wings)[:, *own], scene.sky[:, *own])


def _over_subregions(
    fit: Callable[[Subregion, Calibration], FitResult],
    observation: Observation,
    psf: PsfModel,
    settings: FitSettings,
    threads: int,
) -> tuple[Sequence[Columns], Image | None, Image | None]:
    subregions = plan_subregions(observation.shape, settings)
    # The matrices are small: BLAS's own threads would only spin, and make results depend on their number.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(threads) as pool:
        calibrations = repeat(calibrate(observation, psf, settings))
        results = list((map if threads == 1 else pool.map)(fit, subregions, calibrations))
    parts = [result.columns for result in results]
    if results[0].model is None:
        return parts, None, None
    model, sky = np.empty((2, *observation.image.shape), np.float32)
    for subregion, result in zip(subregions, results, strict=True):
        model[:, *subregion.primary], sky[:, *subregion.primary] = result.model, result.sky
    return parts, model, sky
