"""Simulated unWISE coadds with known sources."""

import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from crowdsource_core.catalog.bands import BANDS, DEFAULT_BANDS, mask_bits
from crowdsource_core.catalog.files import write_catalog
from crowdsource_core.catalog.magnitudes import to_flux
from crowdsource_core.errors import InputError
from crowdsource_core.unwise.coadds.reading import Coadds, write_coadds
from crowdsource_core.unwise.grid.frame import PIXEL_ARCSEC, TILE_PIXELS, TileFrame
from crowdsource_core.unwise.grid.tiles import tile_frame
from crowdsource_core.unwise.psf.coadd import coadd_psf
from crowdsource_core.validation.simulation.drawing import (
    Image,
    PsfMismatch,
    disc_as_points,
    draw_points,
    face_on_disc,
    observe,
)
from crowdsource_core.validation.simulation.large_objects import spiral_shares, trail_as_points
from crowdsource_core.validation.simulation.sky import FIELDS, Field, distance_inside, nebula, sources_near

_FRAMES = 200
NOISE_OF_ONE_FRAME = {name: band.sky_noise * 160**0.5 for name, band in BANDS.items()}
BRIGHTEST = np.array([BANDS[band].saturation for band in DEFAULT_BANDS])[:, None, None]
_NEBULA_COLOUR = {"w1": 1.0, "w2": 1.4}
_PSF_RADIUS = 162
_PSF_EXTREMES = (
    PsfMismatch(width=0.99, ellipticity=0.015, wings=1.1),
    PsfMismatch(width=1.04, ellipticity=-0.01, wings=1.1),
)
_WRONG_FAR_WINGS = PsfMismatch(far_wings=1.25)
_BULGE_SIZE = 0.25  # of its disc
_CLEAN_BORDER = 5  # pixels

_BRIGHT_STAR_FLUX = to_flux(9.5)
_GALAXY_BIT = 9
_BRIGHT_STAR_BIT = {"w1": 0, "w2": 2}
_OFF_EDGE_BIT = {"w1": 7, "w2": 8}
_STAR_CENTRE_BIT = {"w1": 21, "w2": 22}

Columns = dict[str, NDArray]


@dataclass(frozen=True, kw_only=True)
class SimulationOptions:
    """The keyword options of `simulate_coadds` and `simulate_tiles`."""

    psf_dir: Path | None = None
    """Draw with the official PSF models in this folder instead of the built-in one."""
    psf_mismatch: PsfMismatch | None = None
    resolved_share: float = 0.0
    """Share of the sources fainter than W1 = 12 that are discs of half-light radius 0.3 to 1.5 pixels."""
    realistic: bool = False
    """Faint sources are mostly galaxies, and the PSF is a little wrong and changes across the tile."""
    large_objects: bool = False
    """Spirals with arms and knots, very bright stars whose far wings differ from the model, and a trail."""


@dataclass(frozen=True)
class Patch:
    """A cutout of the imaginary sky, with the sources that shine on it."""

    frame: TileFrame
    field: Field
    sources: Columns
    margin: int
    seed: int
    options: SimulationOptions

    @classmethod
    def of(
        cls,
        tile: str,
        field: str,
        size: int,
        seed: int,
        centre: tuple[float, float] | None,
        options: SimulationOptions,
    ) -> "Patch":
        if field not in FIELDS:
            raise InputError(f"no simulated field {field!r}; the fields are {', '.join(FIELDS)}")
        frame = _cutout(tile_frame(tile), size, centre)
        margin = min(size, _PSF_RADIUS)  # sources this far off the edge still shine in
        table = sources_near(
            frame,
            margin,
            FIELDS[field],
            seed,
            options.resolved_share,
            options.realistic,
            options.large_objects,
        )
        sources = {name: table[name].to_numpy() for name in table.column_names}
        return cls(frame, FIELDS[field], sources, margin, seed, options)

    def light(self) -> Image:
        frame, seed = self.frame, self.seed
        light = np.array(
            [
                _source_light(frame, self.margin, self.sources, band, self.options, seed)
                for band in DEFAULT_BANDS
            ]
        )
        if brightness := self.field.nebulosity:
            light += np.multiply.outer(
                [brightness * _NEBULA_COLOUR[band] for band in DEFAULT_BANDS], nebula(frame, seed)
            )
        return light


def simulate_coadds(
    tile: str,
    field: str = "sparse",
    size: int = TILE_PIXELS,
    seed: int = 1,
    *,
    centre: tuple[float, float] | None = None,
    **options: Any,
) -> tuple[Coadds, pa.Table]:
    """Simulate a square of a tile. The sky depends only on `field` and `seed`, so overlapping tiles agree.

    Args:
        tile: A tile's id.
        field: "sparse", "plane" or "bulge".
        size: The square's side, in pixels.
        seed: Of the sky and the noise.
        centre: The RA and Dec, in degrees, that the square is as near to as the tile allows; by default it is
            in the tile's middle.
        options: `psf_dir`, `psf_mismatch`, `resolved_share`, `realistic` and `large_objects`, as in
            `SimulationOptions`.

    Returns:
        The coadds, and the true sources. Their `kind` is "point", "red", "resolved" or "galaxy", and `clean`
        marks those away from edges, holes and masks.

    Example:
        >>> coadds, truth = simulate_coadds("1497p015", size=64)
        >>> coadds.image.shape
        (2, 64, 64)
    """
    patch = Patch.of(tile, field, size, seed, centre, SimulationOptions(**options))
    frame, sources, light = patch.frame, patch.sources, patch.light()
    rng = np.random.default_rng([seed, zlib.crc32(tile.encode())])
    coadds = _expose(frame, light, _coverage(frame, patch.field, rng), mask_of(frame, sources), rng)

    truth = pa.table(sources | {"clean": is_clean(coadds, sources)})
    return coadds, truth.filter(distance_inside(frame, sources["x"], sources["y"]) > 0)


def simulate_tiles(
    out: str | os.PathLike[str],
    tiles: Sequence[str],
    field: str = "sparse",
    size: int = TILE_PIXELS,
    centre: tuple[float, float] | None = None,
    seed: int = 1,
    **options: Any,
) -> pa.Table:
    """Write simulated tiles under `out/coadds`, and their true sources, each once, to `out/truth.parquet`.

    Args:
        out: A folder.
        tiles: Their ids.
        field, size, centre, seed, options: As for `simulate_coadds`.

    Example:
        >>> simulate_tiles("fake", ["1497p015"], size=64) == read_catalog("fake/truth.parquet")
        True
    """
    for tile in tiles:
        _cutout(tile_frame(tile), size, centre)  # refuse a bad tile before writing any
    truths = []
    for tile in tiles:
        coadds, truth = simulate_coadds(tile, field, size, seed, centre=centre, **options)
        write_coadds(Path(out, "coadds"), coadds)
        truths.append(truth)
    return write_truth(out, truths)


def write_truth(out: str | os.PathLike[str], truths: Sequence[pa.Table]) -> pa.Table:
    """The sources of several tiles, each once."""
    if not truths:
        raise InputError("no tiles to simulate")
    clean_first = pa.concat_tables(truths).drop_columns(["x", "y"]).sort_by([("clean", "descending")])
    truth = clean_first.take(np.unique(clean_first["id"].to_numpy(), return_index=True)[1])
    write_catalog(truth, Path(out, "truth.parquet"))
    return truth


def _cutout(tile: TileFrame, size: int, centre: tuple[float, float] | None) -> TileFrame:
    if not 1 <= size <= TILE_PIXELS:
        raise InputError(f"a simulated tile has 1 to {TILE_PIXELS} pixels a side, not {size}")
    middle = np.array(tile.to_pixel(*(centre or (tile.ra, tile.dec))))
    if not np.isfinite(middle).all():
        raise InputError(f"the centre {centre} is on the far side of the sky from tile {tile.tile}")
    x0, y0 = np.clip(np.floor(middle - (size - 1) / 2 + 0.25), 0, TILE_PIXELS - size)
    return replace(tile, shape=(size, size), x0=int(x0), y0=int(y0))


def _source_light(
    frame: TileFrame, margin: int, sources: Columns, band: str, options: SimulationOptions, seed: int
) -> Image:
    def psf_at(extreme: PsfMismatch, x: float, y: float) -> Image:
        radius = int(np.clip(frame.shape[0] + margin, 24, _PSF_RADIUS))
        psf = coadd_psf(band, frame, x, y, radius, options.psf_dir)
        psf = _WRONG_FAR_WINGS.apply(psf) if options.large_objects else psf
        return extreme.apply((options.psf_mismatch or PsfMismatch()).apply(psf))

    groups = list(_as_points(frame, sources, band, has_arms=options.large_objects))
    if options.large_objects and band == DEFAULT_BANDS[0]:
        groups.append(trail_as_points(frame, margin, seed))
    x, y, flux = (np.concatenate(part) for part in zip(*groups, strict=True))
    points = draw_points(
        (frame.shape[0] + 2 * margin, frame.shape[1] + 2 * margin), x + margin, y + margin, flux
    )
    if not options.realistic:
        return observe(points, margin, partial(psf_at, PsfMismatch()))
    down, across = (
        np.arange(side) + start - margin
        for side, start in zip(points.shape, (frame.y0, frame.x0), strict=True)
    )
    phases = np.random.default_rng([seed, zlib.crc32(frame.tile.encode()), 3]).uniform(0, 2 * np.pi, 2)
    share = 0.5 + (np.sin(down / 170 + phases[0])[:, None] + np.sin(across / 130 + phases[1])) / 4
    sharp, soft = (partial(psf_at, extreme) for extreme in _PSF_EXTREMES)
    return observe(points * (1 - share), margin, sharp) + observe(points * share, margin, soft)


def _as_points(
    frame: TileFrame, sources: Columns, band: str, *, has_arms: bool
) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
    """Groups of x, y and flux. A disc takes more points the more its graininess would show."""
    x, y, flux, radius = (sources[name] for name in ("x", "y", f"flux_{band}", "half_light_radius"))
    counts = np.select([radius == 0, radius > 2, sources["flux_w1"] > to_flux(17)], [1, 40_000, 400], 24)
    yield x[counts == 1], y[counts == 1], flux[counts == 1]
    for count in np.unique(counts[counts > 1]):
        discs = counts == count
        north_x, north_y = frame.to_pixel(sources["ra"][discs], sources["dec"][discs] + 1e-5)
        angle = np.arctan2(x[discs] - north_x, north_y - y[discs]) + np.radians(
            sources["position_angle"][discs]
        )
        bulge = sources["bulge_share"][discs]
        for size, part in ((1, 1 - bulge), (_BULGE_SIZE, bulge))[: 1 + bulge.any()]:
            dx, dy, share = disc_as_points(size * radius[discs], sources["axis_ratio"][discs], angle, count)
            if has_arms and size == 1 and count == counts.max() > 400:
                share = spiral_shares(*face_on_disc(count))
            light = np.outer(flux[discs] * part, share)
            yield (x[discs, None] + dx).ravel(), (y[discs, None] + dy).ravel(), light.ravel()


def _coverage(frame: TileFrame, field: Field, rng: np.random.Generator) -> NDArray[np.int16]:
    """The number of frames in each pixel: gentle stripes, and round holes."""
    y, x = np.ogrid[: frame.shape[0], : frame.shape[1]]
    stripes = np.sin((x + 0.3 * y) / 90 + rng.uniform(0, 2 * np.pi))
    frames = np.rint(_FRAMES * (1 + 0.1 * stripes)).astype(np.int16)
    square_degrees = frames.size * (PIXEL_ARCSEC / 3600) ** 2
    for _ in range(rng.poisson(field.coverage_holes * square_degrees)):
        hole_x, hole_y = rng.uniform(0, frame.shape[::-1])
        frames[_disc(frame, hole_x, hole_y, rng.uniform(2, 10))] = 0
    return frames


def mask_of(frame: TileFrame, sources: Columns) -> NDArray[np.int32]:
    mask = np.zeros(frame.shape, np.int32)
    x, y, radius = sources["x"], sources["y"], sources["half_light_radius"]
    for galaxy in np.flatnonzero(sources["kind"] == "galaxy"):
        mask[_disc(frame, x[galaxy], y[galaxy], 3 * radius[galaxy])] |= 1 << _GALAXY_BIT
    off_edge = distance_inside(frame, x, y) < 0
    for band in DEFAULT_BANDS:
        brightness = sources[f"flux_{band}"] / _BRIGHT_STAR_FLUX
        for star in np.flatnonzero((brightness > 1) & (radius == 0)):
            bits = 1 << _BRIGHT_STAR_BIT[band] | int(off_edge[star]) << _OFF_EDGE_BIT[band]
            mask[_disc(frame, x[star], y[star], 5 * np.cbrt(brightness[star]))] |= bits  # wings fall as r⁻³
            mask[_disc(frame, x[star], y[star], 1.5)] |= 1 << _STAR_CENTRE_BIT[band]
    return mask


def _disc(frame: TileFrame, x: float, y: float, radius: float) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Rows and columns of the pixels within `radius` of a position."""
    rows, columns = (
        np.arange(max(int(middle - radius), 0), min(int(middle + radius) + 1, length))
        for middle, length in zip((y, x), frame.shape, strict=True)
    )
    down, across = np.nonzero(np.hypot(rows[:, None] - y, columns - x) <= radius)
    return rows[down], columns[across]


def _expose(
    frame: TileFrame,
    light: Image,
    frames: NDArray[np.int16],
    mask: NDArray[np.int32],
    rng: np.random.Generator,
) -> Coadds:
    """Add noise and saturation to the light of each band."""
    image, invvar = np.empty((2, *light.shape), np.float32)
    n_u = np.array([frames] * len(DEFAULT_BANDS))
    saturated = (light > BRIGHTEST) & (n_u > 0)
    n_m = np.where(saturated, 0, n_u)
    for i, band in enumerate(DEFAULT_BANDS):
        variance = NOISE_OF_ONE_FRAME[band] ** 2 / np.maximum(frames, 1)
        total_variance = (
            variance + BANDS[band].noise_floor ** 2 + BANDS[band].shot_noise ** 2 * np.maximum(light[i], 0)
        )
        noisy = light[i] + np.sqrt(total_variance) * rng.standard_normal(frame.shape, np.float32)
        image[i], invvar[i] = np.where(n_m[i] > 0, noisy, 0), (n_m[i] > 0) / variance
        mask[saturated[i]] |= mask_bits(band, "SATURATION")
    return Coadds(frame, DEFAULT_BANDS, image, invvar, n_m, n_u, mask)


def is_clean(coadds: Coadds, sources: Columns) -> NDArray[np.bool_]:
    spoilt = (coadds.mask != 0) | (coadds.n_m == 0).any(axis=0)
    clean = distance_inside(coadds.frame, sources["x"], sources["y"]) > _CLEAN_BORDER
    row, column = (np.rint(sources[axis][clean]).astype(int) for axis in "yx")
    nearby = [spoilt[row + down, column + across] for down in (-2, 0, 2) for across in (-2, 0, 2)]
    clean[clean] = ~np.any(nearby, axis=0)
    return clean
