"""From a tile's coadds to its catalog."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from crowdsource_core.arrays import WHOLE, Array, Box, Columns, Image
from crowdsource_core.catalog.flags import InfoFlag, flag_columns, masked_as, nearest_pixels, outcome_flags
from crowdsource_core.fit import FitResult, FitSettings, Observation
from crowdsource_core.fit.driver import Job, run_job
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.observation import PsfModel
from crowdsource_core.fit.photometry import fit_image, force_among, unsaturated_sources
from crowdsource_core.fit.regions.stitching import stitch_results
from crowdsource_core.fit.regions.subregion_fit import Cutout, fit_subregion
from crowdsource_core.fit.regions.subregions import plan_subregions

from .catalog import build_catalog, with_sky_shapes
from .coadds.reading import Coadds
from .images import TileImages, prepare_tile
from .psf.coadd import coadd_psf

_PSF_RADIUS = 162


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
) -> TileFit:
    """Find and fit the sources of a tile, in this process.

    Args:
        coadds: The tile's images, from `read_coadds`.
        settings: How to fit; by default `FitSettings()`.
        psf_dir: A folder of the official PSF models; by default the built-in ones are used.
        threads: How many subregions to fit at once.
        keep_images: Also return the model, the sky and the PSF.

    Returns:
        A fit whose Arrow `table` has a row for each source, with fluxes in Vega nanomaggies.

    Example:
        >>> fit_tile(read_coadds("coadds", "1497p015")).table["unwise_objid"][0].as_py()
        '1497p015w1w2o0000000'
    """
    return run_job(tile_job(prepare_tile(coadds), settings or FitSettings(), psf_dir, keep_images), threads)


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

    return Job(
        observe=partial(observation_of, images),
        psf=psf_model_of(images, psf_dir),
        settings=settings,
        subregions=subregions,
        fit=fit,
        stitch=stitch,
        keep_images=keep_images,
    )


def find_sources(coadds: Coadds, settings: FitSettings, psf_dir: Path | None, threads: int) -> Sources:
    """What a forced fit of other coadds of this sky should know."""
    images = prepare_tile(coadds)
    result = fit_image(observation_of(images), psf_model_of(images, psf_dir), settings, threads=threads)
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
    images, (x, y) = prepare_tile(coadds), targets.T
    result = force_among(
        observation_of(images), psf_model_of(images, psf_dir), x, y, settings, known, threads
    )
    return with_sky_shapes(coadds.frame, with_flags(result.columns, images))


def observation_of(images: TileImages, box: Box = WHOLE) -> Observation:
    image, weight, saturated, mask = images.read(box, "image", "weight", "saturated", "mask")
    no_deblend, sharp_only = (
        masked_as(flag, images.bands[0], mask) for flag in (InfoFlag.NO_DEBLEND, InfoFlag.SHARP_ONLY)
    )
    return Observation(image, weight, np.asarray(saturated.any(0)), no_deblend, sharp_only)


def psf_model_of(images: TileImages, psf_dir: Path | None) -> PsfModel:
    radius = min(_PSF_RADIUS, max(images.frame.shape) + 16)

    def stamps(x: float, y: float) -> Array:
        return np.array([coadd_psf(band, images.frame, x, y, radius, psf_dir) for band in images.bands])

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
        flag_columns(band, mask, in_band, columns["nebulous"])
        for band, in_band in zip(bands, saturated.T, strict=True)
    ]
    by_band = {name: np.stack([band[name] for band in flags], axis=1) for name in flags[0]}
    by_band["flags_info"] |= outcome_flags(columns)
    return by_band | {"nm": frames}
