"""From a tile's coadds to its catalog, in one call or in the stages that a cluster runs.

The catalog's module, with pyarrow, is imported late: a process that only fits has no use for it.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image
from crowdsource_core.catalog.flags import InfoFlag, flag_columns, masked_as, nearest_pixels, outcome_flags
from crowdsource_core.fit import FitResult, FitSettings, Observation
from crowdsource_core.fit.kernels.blas import one_blas_thread
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.observation import PsfModel
from crowdsource_core.fit.photometry import fit_image, force_among, unsaturated_sources
from crowdsource_core.fit.regions.calibration import Calibration, calibrate
from crowdsource_core.fit.regions.subregion_fit import fit_subregion, joined
from crowdsource_core.fit.regions.subregions import Subregion, plan_subregions, stitch, stitch_strips
from crowdsource_core.heap import keeping_freed_images
from crowdsource_core.parallel import each_on_cores

from .grid.frame import TileFrame
from .images import TileImages, prepare_tile
from .psf.coadd import coadd_psf

if TYPE_CHECKING:
    import pyarrow as pa

    from .coadds.reading import Coadds

_WHOLE = slice(0, None), slice(0, None)
_PSF_RADIUS = 162


@dataclass(frozen=True)
class TileFit:
    table: pa.Table
    model: Image | None = None
    """The light of the sources in each band, without the sky."""
    sky: Image | None = None
    psf: Image | None = None
    """The PSF as refined, (subregions, bands, side, side)."""
    psf_centres: Array | None = None
    """The x and y of the middle of each subregion."""

    @classmethod
    def of(cls, table: pa.Table, result: FitResult) -> TileFit:
        return cls(table, result.model, result.sky, result.psf, result.psf_centres)


def fit_tile(
    coadds: Coadds,
    settings: FitSettings | None = None,
    psf_dir: Path | None = None,
    threads: int = 1,
    keep_images: bool = False,
) -> TileFit:
    """Fit a tile in this process, with the official PSF models in `psf_dir` or else the built-in ones."""
    images, settings = prepare_tile(coadds), settings or FitSettings()
    subregions = plan_subregions(images.frame.shape, settings)
    parts = list(_fit_each(images, subregions, settings, psf_dir, threads, keep_images))
    return TileFit.of(stitch_tile(images.frame, images.bands, parts), joined({}, parts, subregions))


def fit_in_strips(
    images: TileImages, settings: FitSettings, psf_dir: Path | None, threads: int
) -> Generator[Columns, None, None]:
    """The sources from the bottom up, each strip as soon as it is stitched."""
    subregions = plan_subregions(images.frame.shape, settings)
    with closing(_fit_each(images, subregions, settings, psf_dir, threads, keep_images=False)) as parts:
        yield from stitch_strips((part.columns for part in parts), subregions)


def _fit_each(
    images: TileImages,
    subregions: list[Subregion],
    settings: FitSettings,
    psf_dir: Path | None,
    threads: int,
    keep_images: bool,
) -> Generator[FitResult, None, None]:
    with one_blas_thread(), keeping_freed_images():
        calibration = calibrate_tile(images, settings, psf_dir)

        def fit(subregion: Subregion) -> FitResult:
            return fit_tile_subregion(images, calibration, subregion, settings, psf_dir, keep_images)

        with each_on_cores(fit, subregions, threads) as parts:
            yield from parts


def find_sources(coadds: Coadds, settings: FitSettings, psf_dir: Path | None, threads: int) -> Sources:
    """What a forced fit of other coadds of this sky should know."""
    images = prepare_tile(coadds)
    result = fit_image(observation_of(images), psf_model_of(images, psf_dir), settings, threads=threads)
    flags = with_flags(result.columns, images, (0, 0))["flags_info"]
    return unsaturated_sources(result, (flags & InfoFlag.SATURATED.value != 0).any(1))


def force_pixels(
    coadds: Coadds,
    targets: Array,
    known: Sources | None,
    settings: FitSettings,
    psf_dir: Path | None,
    threads: int,
) -> Columns:
    """The targets are pairs of x and y. Unless their neighbours are `known`, they are found."""
    from .catalog import with_sky_shapes

    images, (x, y) = prepare_tile(coadds), targets.T
    result = force_among(
        observation_of(images), psf_model_of(images, psf_dir), x, y, settings, known, threads
    )
    return with_sky_shapes(coadds.frame, with_flags(result.columns, images, (0, 0)))


@one_blas_thread()
def calibrate_tile(images: TileImages, settings: FitSettings, psf_dir: Path | None = None) -> Calibration:
    return calibrate(observation_of(images.cutout(_WHOLE)), psf_model_of(images, psf_dir), settings)


@one_blas_thread()
def fit_tile_subregion(
    images: TileImages,
    calibration: Calibration,
    subregion: Subregion,
    settings: FitSettings,
    psf_dir: Path | None = None,
    keep_images: bool = False,
) -> FitResult:
    cutout, psf = images.cutout(subregion.box), psf_model_of(images, psf_dir)
    result = fit_subregion(
        observation_of(cutout), psf, calibration, subregion, settings, keep_images=keep_images
    )
    return replace(result, columns=with_flags(result.columns, cutout, subregion.origin))


def stitch_tile(frame: TileFrame, bands: Sequence[str], parts: Sequence[FitResult]) -> pa.Table:
    from .catalog import build_catalog

    return build_catalog(frame, bands, stitch([part.columns for part in parts]))


def observation_of(images: TileImages) -> Observation:
    no_deblend, sharp_only = (
        masked_as(flag, images.bands[0], images.mask) for flag in (InfoFlag.NO_DEBLEND, InfoFlag.SHARP_ONLY)
    )
    return Observation(images.image, images.weight, images.saturated.any(0), no_deblend, sharp_only)


def psf_model_of(images: TileImages, psf_dir: Path | None) -> PsfModel:
    radius = min(_PSF_RADIUS, max(images.frame.shape) + 16)

    def stamps(x: float, y: float) -> Array:
        return np.array([coadd_psf(band, images.frame, x, y, radius, psf_dir) for band in images.bands])

    return stamps


def with_flags(columns: Columns, images: TileImages, origin: tuple[int, int]) -> Columns:
    """The fit's columns, and those that are read from the images at each source's nearest pixel."""
    pixel = nearest_pixels(columns, images.mask.shape, origin)
    at_sources = images.mask[pixel], images.saturated[:, *pixel].T, images.n_m[:, *pixel].T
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
