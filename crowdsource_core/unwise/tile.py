"""From a tile's coadds to its catalog."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import WHOLE, Array, Box, Columns, Image
from crowdsource_core.catalog.bands import BANDS
from crowdsource_core.catalog.flags import InfoFlag, flag_columns, masked_as, nearest_pixels, outcome_flags
from crowdsource_core.catalog.provenance import Provenance, with_provenance
from crowdsource_core.errors import InputWarning
from crowdsource_core.fit import FitResult, FitSettings, Observation
from crowdsource_core.fit.driver import Follower, Job, run_job
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.observation import PsfModel
from crowdsource_core.fit.photometry import force_among, unsaturated_sources
from crowdsource_core.fit.regions.binning import Binning
from crowdsource_core.fit.regions.blind_fit import fit_subregion
from crowdsource_core.fit.regions.stitching import stitch_results
from crowdsource_core.fit.regions.subregion_fit import Cutout
from crowdsource_core.fit.regions.subregions import plan_subregions

from .catalog import build_catalog, with_sky_shapes
from .coadds.reading import Coadds
from .grid.frame import TileFrame
from .images import TileImages, prepare_tile
from .psf.coadd import coadd_psf
from .reference.stars import reference_provenance

_PSF_RADIUS = 162
_FOLLOWER_PASSES = 2  # the least; the known sources do the work of the later ones


@dataclass(frozen=True)
class TileFit:
    """A tile's catalog and, if the fit kept them, its images as (bands, rows, columns), in nanomaggies."""

    table: pa.Table
    model: Image | None = None
    """The light of the sources in each band, without the sky."""
    sky: Image | None = None
    psf: Image | None = None
    """The PSF as refined, (subregions, bands, side, side)."""
    psf_centres: Array | None = None
    """The x and y of the middle of each subregion."""

    @classmethod
    def of(cls, table: pa.Table, result: FitResult) -> "TileFit":
        return cls(table, result.model, result.sky, result.psf, result.psf_centres)


def fit_tile(
    coadds: Coadds,
    settings: FitSettings | None = None,
    psf_dir: Path | None = None,
    threads: int = 1,
    keep_images: bool = False,
    reference: str | os.PathLike[str] | None = None,
) -> TileFit:
    """Find and fit the sources of a tile, in this process.

    Args:
        coadds: The tile's images, from `read_coadds`.
        settings: How to fit; by default `FitSettings()`.
        psf_dir: A folder of the official PSF models; by default the built-in ones are used.
        threads: How many subregions to fit at once.
        keep_images: Also return the model, the sky and the PSF.
        reference: A table or a HATS catalog, such as Gaia, to tie the places to.

    Returns:
        A fit whose Arrow `table` has a row for each source, with fluxes in Vega nanomaggies.

    Example:
        >>> fit_tile(read_coadds("coadds", "1497p015")).table["unwise_objid"][0].as_py()
        '1497p015w1w2o0000000'
    """
    settings, record = settings or FitSettings(), reference_provenance(reference)
    fitted = run_job(tile_job(prepare_tile(coadds), settings, psf_dir, keep_images), threads)
    return tied(fitted, coadds, settings, record)


def tied(fitted: TileFit, coadds: Coadds, settings: FitSettings, record: Provenance) -> TileFit:
    """The fit in the frame of the reference that a `record` names, if any. Its table records the tie."""
    if "reference" not in record:
        return fitted
    from .reference.tie import tie_catalog

    parts = plan_subregions(coadds.frame.shape, settings)
    table, tie = tie_catalog(fitted.table, Path(record["reference"]), coadds.frame, coadds.headers, parts)
    for message in tie.pop("warnings", ()):
        warnings.warn(message, InputWarning, stacklevel=3)
    return replace(fitted, table=with_provenance(table, record | tie))


def tile_job(
    images: TileImages, settings: FitSettings, psf_dir: Path | None = None, keep_images: bool = False
) -> Job[FitResult, TileFit]:
    """The job that finds and fits a tile's sources, and makes its catalog."""
    subregions = plan_subregions(images.frame.shape, settings)

    def fit(cutout: Cutout) -> FitResult:
        result = fit_subregion(cutout)
        return replace(result, columns=with_flags(result.columns, images, cutout.subregion.box))

    def stitch(parts: Sequence[FitResult]) -> TileFit:
        whole = stitch_results(parts, subregions)
        return TileFit.of(build_catalog(images.frame, images.bands, whole.columns), whole)

    return replace(fitting_job(images, settings, psf_dir, keep_images), fit=fit, stitch=stitch)


def fitting_job(
    images: TileImages, settings: FitSettings, psf_dir: Path | None, keep_images: bool = False
) -> Job[FitResult, Any]:
    """The job that gives the fit's own columns, in pixels and without the flags."""
    subregions, count = plan_subregions(images.frame.shape, settings), len(images.bands)
    followers = [
        Follower(
            row := images.bands.index(band),
            partial(observation_of, images, [band]),
            binning := Binning(BANDS[band].binning),
            psf_model_of(images.frame, [band], psf_dir, binning),
            replace(settings.of_bands([row], count), min_passes=min(settings.min_passes, _FOLLOWER_PASSES)),
        )
        for band in BANDS
        if band in images.bands and band not in images.leading
    ]
    return Job(
        observe=partial(observation_of, images, images.leading),
        psf=psf_model_of(images.frame, images.leading, psf_dir, Binning(1)),
        settings=settings.of_bands(images.rows(images.leading), count),
        subregions=subregions,
        fit=fit_subregion,
        stitch=partial(stitch_results, subregions=subregions),
        keep_images=keep_images,
        followers=followers,
    )


def find_sources(coadds: Coadds, settings: FitSettings, psf_dir: Path | None, threads: int) -> Sources:
    """What a forced fit of other coadds of this sky should know."""
    result = run_job(fitting_job(images := prepare_tile(coadds), settings, psf_dir), threads)
    flags = with_flags(result.columns, images)["flags_info"]
    return unsaturated_sources(result, (flags & InfoFlag.SATURATED.value != 0).any(1))


def force_pixels(
    coadds: Coadds,
    targets: Array,
    known: Sources | None,
    settings: FitSettings,
    psf_dir: Path | None,
    threads: int,
) -> Columns:
    """Measure targets, given as pairs of x and y. Unless their neighbours are `known`, they are found."""
    images = prepare_tile(coadds)
    given = Sources.at(targets[:, 0], targets[:, 1], np.zeros((len(targets), len(images.leading))))
    result = force_among(fitting_job(images, settings, psf_dir), given, known, threads)
    return with_sky_shapes(coadds.frame, with_flags(result.columns, images))


def observation_of(images: TileImages, bands: Sequence[str], box: Box = WHOLE) -> Observation:
    *planes, mask = images.read(box, "image", "weight", "saturated", "mask")
    image, weight, saturated = (
        each if len(bands) == len(each) else each[images.rows(bands)] for each in planes
    )
    no_deblend, sharp_only = (
        masked_as(flag, bands[0], mask) for flag in (InfoFlag.NO_DEBLEND, InfoFlag.SHARP_ONLY)
    )
    return Observation(image, weight, np.asarray(saturated.any(0)), no_deblend, sharp_only)


def psf_model_of(frame: TileFrame, bands: Sequence[str], psf_dir: Path | None, binning: Binning) -> PsfModel:
    radius = min(_PSF_RADIUS, max(frame.shape) + 16)

    def stamps(x: Any, y: Any) -> Array:
        x, y = binning.to_pixels(x, y)
        return binning.stamps(np.array([coadd_psf(band, frame, x, y, radius, psf_dir) for band in bands]))

    return stamps


def with_flags(columns: Columns, images: TileImages, box: Box = WHOLE) -> Columns:
    """The fit's columns, and those that are read from the images at each source's nearest pixel."""
    mask, saturated, frames = images.read(box, "mask", "saturated", "n_m")
    pixel = nearest_pixels(columns, mask.shape, (box[1].start, box[0].start))
    at_sources = mask[pixel], saturated[:, *pixel].T, frames[:, *pixel].T
    return columns | flags_of(columns, images.bands, *at_sources)


def flags_of(columns: Columns, bands: Sequence[str], mask: Array, saturated: Array, frames: Array) -> Columns:
    """Both flags and `nm`, from the images' values at each source."""
    flags = [
        flag_columns(band, mask, *in_band)
        for band, *in_band in zip(bands, saturated.T, columns["nebulous_by_band"].T, strict=True)
    ]
    by_band = {name: np.stack([band[name] for band in flags], axis=1) for name in flags[0]}
    by_band["flags_info"] |= outcome_flags(columns)
    return by_band | {"nm": frames}
