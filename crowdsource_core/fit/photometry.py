"""The entry points: fit an image, or measure it at given positions."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError
from crowdsource_core.heap import keeping_freed_images
from crowdsource_core.limits import check_row_count
from crowdsource_core.parallel import map_on_cores

from .kernels.blas import one_blas_thread
from .kernels.pairs import close_pairs
from .model.shapes import shape_of
from .model.sources import Sources
from .observation import Observation, PsfModel
from .regions.calibration import Calibration, calibrate
from .regions.forced_fit import claimed, force_subregion
from .regions.subregion_fit import FitResult, fit_subregion, joined
from .regions.subregions import Subregion, plan_subregions, stitch
from .settings import FitSettings
from .user_arrays import pixel_positions

_COINCIDENT = 0.5  # pixels; closer still, noise would give a pair large and opposite fluxes


def fit_image(
    observation: Observation,
    psf: PsfModel,
    settings: FitSettings | None = None,
    *,
    threads: int = 1,
    keep_images: bool = False,
) -> FitResult:
    """Find and fit the sources of all bands at once. Fluxes are in units of the PSF as it is scaled."""
    chosen, (observation, pedestal) = settings or FitSettings(), observation.levelled()

    def fit(subregion: Subregion, calibration: Calibration) -> FitResult:
        return fit_subregion(
            observation[subregion.box], psf, calibration, subregion, chosen, keep_images=keep_images
        )

    subregions = plan_subregions(observation.shape, chosen)
    results = _over_subregions(fit, observation, psf, chosen, subregions, threads)
    return _raised(joined(stitch([result.columns for result in results]), results, subregions), pedestal)


def force_photometry(
    observation: Observation,
    psf: PsfModel,
    x: ArrayLike,
    y: ArrayLike,
    settings: FitSettings | None = None,
    *,
    neighbours: ArrayLike = (),
    threads: int = 1,
    keep_images: bool = False,
) -> FitResult:
    """Fit fluxes at fixed positions, which must lie on the image. The rows are in the order given.

    Positions too close to tell apart are fitted as one: each gets the whole flux, and is `coincident`.
    `neighbours` are pairs of x and y that are fitted too but get no row, and may lie just off the image.
    """
    others = pixel_positions(neighbours).reshape(-1, 2)
    points = Sources.at(others[:, 0], others[:, 1], np.zeros((len(others), len(observation.image))))
    return _forced(
        observation,
        psf,
        x,
        y,
        settings or FitSettings(),
        lambda targets: targets + points,
        threads,
        keep_images,
    )


def force_among(
    observation: Observation,
    psf: PsfModel,
    x: Array,
    y: Array,
    settings: FitSettings,
    known: Sources | None,
    threads: int,
) -> FitResult:
    """`force_photometry` beside the sources `known` from a deeper image, or else beside those found here.

    A position that lies on one of them stands for it, and takes its shape.
    """

    def with_known(targets: Sources) -> Sources:
        assert known is not None
        targets, others = claimed(targets, known)
        return targets + others

    return _forced(observation, psf, x, y, settings, None if known is None else with_known, threads, False)


def unsaturated_sources(result: FitResult, saturated: Array) -> Sources:
    """Those of a fit, even just off its image, to be `known` to another, which finds the `saturated`."""
    columns, beyond = result.columns, np.empty((0, 2)) if result.beyond_edge is None else result.beyond_edge
    found = replace(
        Sources.at(columns["x"], columns["y"], np.zeros(columns["flux"].shape)), shape=shape_of(columns)
    )
    return found[~saturated] + Sources.at(
        beyond[:, 0], beyond[:, 1], np.zeros((len(beyond), found.flux.shape[1]))
    )


def _forced(
    observation: Observation,
    psf: PsfModel,
    x: ArrayLike,
    y: ArrayLike,
    settings: FitSettings,
    with_neighbours: Callable[[Sources], Sources] | None,
    threads: int,
    keep_images: bool,
) -> FitResult:
    """Without a way to add the neighbours after the targets, they are found."""
    check_row_count("the positions", np.size(x))
    x, y, (observation, pedestal) = pixel_positions(x), pixel_positions(y), observation.levelled()
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"x and y must be lists of one length, but have the shapes {x.shape} and {y.shape}")
    height, width = observation.shape
    targets = Sources.at(x, y, np.zeros((len(x), len(observation.image))))
    if len(off := np.flatnonzero(~targets.inside(slice(0, height), slice(0, width)))):
        raise InputError(f"position {off[0]}, at x={x[off[0]]:g} and y={y[off[0]]:g}, is not on the image")
    distinct, which = np.unique(coincident_leaders(x, y), return_inverse=True)
    targets = targets[distinct]
    sources, find = targets if with_neighbours is None else with_neighbours(targets), with_neighbours is None

    def fit(subregion: Subregion, calibration: Calibration) -> FitResult:
        cutout = observation[subregion.box]
        return force_subregion(
            cutout,
            psf,
            calibration,
            subregion,
            settings,
            sources,
            find_neighbours=find,
            keep_images=keep_images,
        )

    subregions = plan_subregions(observation.shape, settings)
    if len(targets) and not keep_images:
        subregions = [each for each in subregions if targets.inside(*each.primary).any()]
    results = _over_subregions(fit, observation, psf, settings, subregions, threads)
    parts = [result.columns for result in results]
    order = np.argsort(np.concatenate([part.pop("row") for part in parts]))[which]
    columns = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
    columns.update(x=x, y=y, coincident=np.bincount(which)[which] > 1)
    return _raised(joined(columns, results, subregions), pedestal)


def _raised(result: FitResult, pedestal: Array) -> FitResult:
    """The result with each band's pedestal back in its sky."""
    if not pedestal.any():
        return result
    sky = None if result.sky is None else result.sky + pedestal[:, None, None]
    return replace(result, columns=result.columns | {"sky": result.columns["sky"] + pedestal}, sky=sky)


def coincident_leaders(x: Array, y: Array) -> Array:
    """For each position, the first one that it coincides with: usually itself."""
    # Rounding first keeps a position that is repeated a million times from making every pair.
    _, first, cell = np.unique(np.round(4 * x) + 1j * np.round(4 * y), return_index=True, return_inverse=True)
    pairs = np.sort(first[np.array(close_pairs(x[first], y[first], _COINCIDENT)[:2])], axis=0)
    leaders = np.arange(len(x))
    for earlier, later in sorted(pairs.T.tolist()):
        if leaders[earlier] == earlier and leaders[later] == later:
            leaders[later] = earlier
    return leaders[first[cell]]


def _over_subregions(
    fit: Callable[[Subregion, Calibration], FitResult],
    observation: Observation,
    psf: PsfModel,
    settings: FitSettings,
    subregions: list[Subregion],
    threads: int,
) -> list[FitResult]:
    with one_blas_thread(), keeping_freed_images():
        calibration = calibrate(observation, psf, settings)
        return map_on_cores(lambda subregion: fit(subregion, calibration), subregions, threads)
