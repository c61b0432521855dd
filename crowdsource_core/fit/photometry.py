"""The entry points: fit an image, or measure it at given positions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from crowdsource_core.arrays import Array
from crowdsource_core.errors import InputError
from crowdsource_core.limits import check_row_count

from .driver import Job, run_job
from .model.large_galaxy import LargeGalaxy
from .model.shapes import sources_of
from .model.sources import Sources
from .observation import Observation, PsfModel
from .priors.known import Known
from .regions.blind_fit import fit_subregion
from .regions.forced_fit import claimed, force_subregion
from .regions.prior_fit import fit_subregion_priors, stitch_priors
from .regions.stitching import stitch_results, with_images
from .regions.subregion_fit import FitResult
from .regions.subregions import plan_subregions
from .regions.targets import Targets
from .settings import FitSettings
from .user_arrays import pixel_positions


def fit_image(
    observation: Observation,
    psf: PsfModel,
    settings: FitSettings | None = None,
    *,
    threads: int = 1,
    keep_images: bool = False,
) -> FitResult:
    """Find and fit the sources of all bands at once.

    Args:
        observation: The images and their inverse variances, as (bands, rows, columns).
        psf: A centred, odd, square stamp for each band, or a function of x and y that returns them. A source
            of unit flux is this stamp.
        settings: How to fit; by default `FitSettings()`.
        threads: How many subregions to fit at once.
        keep_images: Also return the model, the sky and the PSF.

    Returns:
        A result whose `columns` have a row for each source, and a second axis for the bands where they
        differ. `x` is the column and `y` the row, in pixels from 0.

    Example:
        >>> psf = np.exp(-(np.mgrid[-8:9, -8:9] ** 2).sum(0, keepdims=True) / 3)
        >>> image = np.pad(500 * psf, ((0, 0), (12, 11), (2, 21)))
        >>> found = fit_image(Observation(image, np.ones_like(image)), psf).columns
        >>> found["x"].round().tolist(), found["y"].round().tolist(), found["flux"].round(-1).tolist()
        ([10.0], [20.0], [[500.0]])
    """
    observation, pedestal = observation.levelled()
    job = image_job(observation, psf, settings or FitSettings(), keep_images)
    return _with_pedestal(run_job(job, threads), pedestal)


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
    """Fit fluxes at fixed positions.

    Args:
        observation, psf, settings, threads, keep_images: As for `fit_image`.
        x, y: Columns and rows on the image, in pixels from 0. Positions within half a pixel are fitted as
            one: each gets the whole flux, and is `coincident`.
        neighbours: Pairs of x and y that are fitted too but get no row. They may lie just off the image.

    Returns:
        A result like that of `fit_image`, with a row for each position, in their order.

    Example:
        >>> psf = np.exp(-(np.mgrid[-8:9, -8:9] ** 2).sum(0, keepdims=True) / 3)
        >>> image = np.pad(500 * psf, ((0, 0), (12, 11), (2, 21)))
        >>> forced = force_photometry(Observation(image, np.ones_like(image)), psf, x=[10], y=[20])
        >>> forced.columns["flux"].round(-1).tolist()
        [[500.0]]
    """
    check_row_count("the positions", np.size(x))
    x, y, (observation, pedestal) = pixel_positions(x), pixel_positions(y), observation.levelled()
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"x and y must be lists of one length, but have the shapes {x.shape} and {y.shape}")
    (height, width), others = observation.shape, pixel_positions(neighbours).reshape(-1, 2).T
    given, points = (
        Sources.at(u, v, np.zeros((len(u), len(observation.image)))) for u, v in ((x, y), others)
    )
    if len(off := np.flatnonzero(~given.inside(slice(0, height), slice(0, width)))):
        raise InputError(f"position {off[0]}, at x={x[off[0]]:g} and y={y[off[0]]:g}, is not on the image")
    job = image_job(observation, psf, settings or FitSettings(), keep_images)
    return _with_pedestal(_forced(job, given, lambda targets: targets + points, threads), pedestal)


def force_among(job: Job, given: Sources, known: Sources | None, threads: int) -> FitResult:
    """`force_photometry` beside the sources `known` from a deeper image, or else beside those found here.

    A position that lies on one of them stands for it, and takes its shape.
    """

    def with_known(targets: Sources) -> Sources:
        assert known is not None
        targets, others = claimed(targets, known)
        return targets + others

    check_row_count("the positions", len(given))
    return _forced(job, given, None if known is None else with_known, threads)


def fit_with_priors(
    observation: Observation,
    psf: PsfModel,
    settings: FitSettings,
    known: Known,
    galaxies: Sequence[LargeGalaxy],
    *,
    threads: int,
) -> FitResult:
    """Measure the sources that other images have shown, and find any others. It keeps its images.

    The column `row` says which known source each is, and is −1 for a new one.
    """
    observation, pedestal = observation.levelled()
    job = image_job(observation, psf, settings, keep_images=True)
    fit, stitch = (
        partial(fit_subregion_priors, known=known),
        partial(stitch_priors, subregions=job.subregions),
    )
    return _with_pedestal(run_job(replace(job, fit=fit, stitch=stitch, galaxies=galaxies), threads), pedestal)


def unsaturated_sources(result: FitResult, saturated: Array) -> Sources:
    """The sources of a fit, even just off its image, for another to know. That one finds the `saturated`."""
    columns, beyond = result.columns, np.empty((0, 2)) if result.beyond_edge is None else result.beyond_edge
    found = sources_of(columns, np.zeros(columns["flux"].shape))
    return found[~saturated] + Sources.at(
        beyond[:, 0], beyond[:, 1], np.zeros((len(beyond), found.flux.shape[1]))
    )


def image_job(
    observation: Observation, psf: PsfModel, settings: FitSettings, keep_images: bool
) -> Job[FitResult, FitResult]:
    subregions = plan_subregions(observation.shape, settings)
    return Job(
        observe=observation.__getitem__,
        psf=psf,
        settings=settings,
        subregions=subregions,
        fit=fit_subregion,
        stitch=partial(stitch_results, subregions=subregions),
        keep_images=keep_images,
    )


def _forced(
    job: Job, given: Sources, with_neighbours: Callable[[Sources], Sources] | None, threads: int
) -> FitResult:
    """Fit fluxes at given positions. If nothing adds the neighbours after the targets, they are found."""
    targets = Targets(given)
    targets.check_density(job.subregions)
    sources = targets.sources if with_neighbours is None else with_neighbours(targets.sources)
    subregions = job.subregions if job.keep_images else targets.subregions_among(job.subregions)

    def stitch(parts: Sequence[FitResult]) -> FitResult:
        columns = targets.gathered([part.columns for part in parts])
        return with_images(
            columns | {"x": given.x, "y": given.y, "coincident": targets.coincident}, parts, subregions
        )

    fit = partial(force_subregion, targets=sources, find_neighbours=with_neighbours is None)
    return run_job(replace(job, subregions=subregions, fit=fit, stitch=stitch), threads)


def _with_pedestal(result: FitResult, pedestal: Array) -> FitResult:
    """The result with each band's pedestal back in its sky."""
    if not pedestal.any():
        return result
    sky = None if result.sky is None else result.sky + pedestal[:, None, None]
    return replace(result, columns=result.columns | {"sky": result.columns["sky"] + pedestal}, sky=sky)
