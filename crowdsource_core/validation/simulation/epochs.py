"""Simulated time-resolved coadds: a sky that changes, seen in visits that each have their own errors."""

import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from scipy import fft

from crowdsource_core.catalog.bands import BANDS, DEFAULT_BANDS
from crowdsource_core.unwise.coadds.reading import Coadds, load_coadds, write_coadds
from crowdsource_core.unwise.coadds.stacking import Stack
from crowdsource_core.unwise.grid.frame import TILE_PIXELS, TileFrame
from crowdsource_core.unwise.psf.coadd import coadd_psf, scan_geometry

from .changes import Columns, fluxes_at, places_at, visit_dates, with_changes
from .drawing import Image, draw_points
from .sky import distance_inside
from .tiles import BRIGHTEST, NOISE_OF_ONE_FRAME, Patch, SimulationOptions, is_clean, mask_of, write_truth

_FRAMES = 12
_REJECTED, _GAIN_ERROR = 5, 0.03  # sigma, and the share of the light that is allowed as a sigma
_LOPSIDED = 0.4  # of the wings
_BORDER = 16  # pixels that are drawn around the frame, where the transforms wrap
_POINTING, _ZERO_POINT = 0.04, 0.006  # of a visit: pixels, and a share
_SCAN_SHIFT, _SCAN_COMA = {"w1": 0.016, "w2": 0.056}, 0.01  # pixels, and pixels cubed


def simulate_epochs(
    out: str | os.PathLike[str],
    tiles: Sequence[str],
    field: str = "sparse",
    size: int = TILE_PIXELS,
    centre: tuple[float, float] | None = None,
    seed: int = 1,
    *,
    every: int = 1,
    **options: Any,
) -> pa.Table:
    """Simulate tiles with the visits of WISE in `out/coadds/e000` and so on, and their mean in `fulldepth`.

    Args:
        out, tiles, field, size, centre, seed, options: As for `simulate_tiles`.
        every: Only one in so many visits is made.

    Returns:
        The true sources, with `pmra` and `pmdec` in mas a year, `parallax` in mas, `ref_mjd`, and the further
        kinds "mover", "variable" and "transient".

    Example:
        >>> "pmra" in simulate_epochs("visits", ["1497p015"], size=64, every=8).column_names
        True
    """
    chosen = SimulationOptions(**options)
    patches = [Patch.of(tile, field, size, seed, centre, chosen) for tile in tiles]
    truths = []
    for patch in patches:
        frame, folders = patch.frame, []
        sources = with_changes(patch.sources, max(patch.field.counts.values()), seed)
        mjds = visit_dates(frame.ra, frame.dec)
        for number, coadds in enumerate(_visits(replace(patch, sources=sources), mjds[::every], mjds.mean())):
            folders.append(Path(out, f"coadds/e{number:03d}"))
            write_coadds(folders[-1], coadds, _dates(mjds[::every][[number]]))
        deep = _full_depth(folders, frame.tile)
        write_coadds(Path(out, "coadds/fulldepth"), deep, _dates(mjds[::every]))
        truth = sources | {
            "ref_mjd": np.full(len(sources["id"]), mjds.mean()),
            "clean": is_clean(deep, sources),
        }
        truths.append(pa.table(truth).filter(distance_inside(frame, sources["x"], sources["y"]) > 0))
    return write_truth(out, truths)


def _full_depth(folders: Sequence[Path], tile: str) -> Coadds:
    """The mean of the visits, without the pixels that stand far out from the other visits', as in unWISE."""
    count, stack = len(folders), Stack()
    images = (load_coadds(str(folder), tile, DEFAULT_BANDS).image.astype(float) for folder in folders)
    total, squares = reduce(np.add, (np.array([image, image**2]) for image in images))
    for folder in folders:
        visit = load_coadds(str(folder), tile, DEFAULT_BANDS)
        image, others = visit.image.astype(float), max(count - 1, 1)
        mean = (total - image) / others
        # Single frames are rejected, and they are noisier than their visit.
        variance = (squares - image**2) / others - mean**2 + _FRAMES / visit.invvar.clip(1e-30)
        is_outlier = (count > 2) & (
            (image - mean) ** 2 > _REJECTED**2 * (variance + (_GAIN_ERROR * mean) ** 2)
        )
        stack.add(replace(visit, invvar=visit.invvar * ~is_outlier))
    return replace(stack.coadds(), headers=())


def _visits(patch: Patch, mjds: NDArray, ref_mjd: float) -> Iterator[Coadds]:
    frame, sources = patch.frame, patch.sources
    side = fft.next_fast_len(frame.shape[0] + 2 * _BORDER, real=True)
    wide = replace(frame, shape=(side, side), x0=frame.x0 - _BORDER, y0=frame.y0 - _BORDER)
    x, y = sources["x"] + _BORDER, sources["y"] + _BORDER
    still = fft.rfft2(replace(patch, frame=wide, sources=sources | {"x": x, "y": y}).light())
    changing = (sources["parallax"] > 0) | (sources["amplitude"] > 0)
    some = {name: values[changing & (distance_inside(wide, x, y) > 0)] for name, values in sources.items()}
    stamps = [
        coadd_psf(band, wide, side / 2, side / 2, _BORDER, patch.options.psf_dir) for band in DEFAULT_BANDS
    ]
    psfs, inside = [_spectrum(stamp, side) for stamp in stamps], distance_inside(wide, x, y) > 0
    turning = [
        _spectrum(_turning_wings(stamp, wide), side)
        * fft.rfft2(draw_points(wide.shape, x[inside], y[inside], sources[f"flux_{band}"][inside]))
        for band, stamp in zip(DEFAULT_BANDS, stamps, strict=True)
    ]
    mask, rng = (
        mask_of(frame, sources),
        np.random.default_rng([patch.seed, zlib.crc32(frame.tile.encode()), 4]),
    )
    for mjd in mjds:
        direction = (-1) ** round((mjd - mjds[0]) / 182.6)
        light = [
            fft.irfft2(
                (spectrum + direction * wings + psf * _change(wide, some, band, mjd, ref_mjd))
                * _errors(wide, band, direction, rng),
                wide.shape,
            )
            for band, spectrum, wings, psf in zip(DEFAULT_BANDS, still, turning, psfs, strict=True)
        ]
        yield _exposed(
            frame, np.array(light)[:, _BORDER:, _BORDER:][:, : frame.shape[0], : frame.shape[1]], mask, rng
        )


def _change(frame: TileFrame, sources: Columns, band: str, mjd: float, ref_mjd: float) -> NDArray:
    """The spectrum of the points at a date, less that of the points as the static sky has them."""
    now, rest = (
        frame.to_pixel(*places_at(sources, mjd, ref_mjd)),
        frame.to_pixel(sources["ra"], sources["dec"]),
    )
    flux = np.concatenate([fluxes_at(sources, band, mjd), -sources[f"flux_{band}"]])
    x, y = np.concatenate([now, rest], axis=1)
    return fft.rfft2(draw_points(frame.shape, x, y, flux))


def _turning_wings(psf: Image, frame: TileFrame) -> Image:
    """What one direction of the scan adds to the wings of the PSF, and the other takes away."""
    y, x = np.indices(psf.shape) - _BORDER
    radius, angle = np.hypot(x, y), np.arctan2(y, x) - np.radians(scan_geometry(frame, 0, 0).angle)
    return psf * _LOPSIDED * np.cos(3 * angle) * (radius / 4 - 1).clip(0, 1)


def _spectrum(psf: Image, side: int) -> NDArray:
    return fft.rfft2(np.roll(np.pad(psf, (0, side - len(psf))), (-_BORDER, -_BORDER), (0, 1)))


def _errors(frame: TileFrame, band: str, direction: int, rng: np.random.Generator) -> NDArray:
    """What a visit's zero point, pointing and one-direction PSF do to a spectrum."""
    ky, kx = 2 * np.pi * fft.fftfreq(frame.shape[0])[:, None], 2 * np.pi * fft.rfftfreq(frame.shape[1])
    angle = np.radians(scan_geometry(frame, 0, 0).angle + 40)  # partly along the parallax
    along = ky * np.cos(angle) - kx * np.sin(angle)
    (dx, dy), odd = rng.normal(0, _POINTING, 2), along * (_SCAN_SHIFT[band] + _SCAN_COMA * (kx**2 + ky**2))
    return rng.normal(1, _ZERO_POINT) * np.exp(-1j * (kx * dx + ky * dy + direction * odd))


def _exposed(frame: TileFrame, light: Image, mask: NDArray, rng: np.random.Generator) -> Coadds:
    variance, level = np.array(
        [(NOISE_OF_ONE_FRAME[band], BANDS[band].shot_level) for band in DEFAULT_BANDS]
    ).T[..., None, None]
    variance = variance**2 / _FRAMES
    image = light + np.sqrt(variance * (1 + light.clip(0) / level)) * rng.standard_normal(
        light.shape, np.float32
    )
    frames = np.full(light.shape, _FRAMES, np.int16)
    invvar = np.broadcast_to(1 / variance, light.shape).astype(np.float32)
    image = np.minimum(image, 1.1 * BRIGHTEST).astype(np.float32)
    return Coadds(frame, DEFAULT_BANDS, image, invvar, frames, frames, mask, ("",) * len(DEFAULT_BANDS))


def _dates(mjds: NDArray) -> dict[str, float]:
    return {"MJDMIN": float(mjds[0]) - 1, "MJDMAX": float(mjds[-1]) + 1}
