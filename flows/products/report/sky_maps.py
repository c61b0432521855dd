"""Maps of a run: the whole sky in Hammer's projection, or a close-up of a small area."""

from collections.abc import Collection
from dataclasses import dataclass

import astropy.units as u
import numpy as np
from astropy.wcs import WCS
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray

from crowdsource_core.unwise.grid.frame import TileFrame, unit_vectors
from crowdsource_core.unwise.grid.tiles import primary_tile, tile_frame
from flows.products.maps.healpix_fits import SkyMap
from flows.products.report.summaries import TileSummary, cell_of

_CLOSE_UP_RADIUS = 50  # degrees
_FILL_TILES_BEYOND = 8  # degrees; in a wider view a cutout would be too small to see
_CLOSE_UP, _ALL_SKY = (480, 480), (500, 1000)
_FAILED_COLOUR = "#e4002b"


@dataclass(frozen=True)
class SkyView:
    """A raster of the sky, and the tile that owns each of its pixels."""

    wcs: WCS
    shape: tuple[int, int]
    radius: float
    ra: NDArray
    dec: NDArray
    pixels: dict[str, NDArray[np.intp]]

    @classmethod
    def of(cls, frames: Collection[TileFrame]) -> "SkyView":
        corners = np.concatenate([unit_vectors(*_corners(frame)) for frame in frames])
        x, y, z = middle = corners.mean(0) / max(np.linalg.norm(corners.mean(0)), 1e-9)
        radius = float(np.degrees(np.arccos((corners @ middle).min().clip(-1, 1))))
        if radius > _CLOSE_UP_RADIUS:
            shape, wcs = _ALL_SKY, _wcs("AIT", (180, 0), 325 / _ALL_SKY[1], _ALL_SKY)
        else:
            centre = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arcsin(z))
            reach = np.abs(_wcs("ARC", centre, 1, (1, 1)).wcs_world2pix(*_angles(corners), 0)).max()
            shape, wcs = _CLOSE_UP, _wcs("ARC", centre, 2.1 * reach / _CLOSE_UP[0], _CLOSE_UP)
        ra, dec = wcs.wcs_pix2world(*np.indices(shape)[::-1].reshape(2, -1), 0)
        on_sky = np.flatnonzero(np.isfinite(ra + dec))
        owners = primary_tile(ra[on_sky], dec[on_sky])
        order = np.argsort(owners)
        names, starts = np.unique(owners[order], return_index=True)
        pixels = dict(zip(names.tolist(), np.split(on_sky[order], starts[1:]), strict=True))
        return cls(wcs, shape, radius, ra, dec, pixels)

    @property
    def is_all_sky(self) -> bool:
        return self.shape == _ALL_SKY

    def paint(self, tiles: dict[str, TileSummary], name: str) -> NDArray:
        image = np.full(self.ra.shape, np.nan)
        for tile in tiles.keys() & self.pixels.keys():
            frame, cells, pixels = tiles[tile].frame, tiles[tile].maps[name], self.pixels[tile]
            if self.radius > _FILL_TILES_BEYOND and cells.size == 1:
                image[pixels] = cells[0, 0]
                continue
            x, y = frame.to_pixel(self.ra[pixels], self.dec[pixels])
            seen = (np.minimum(x, y) >= -0.5) & (x < frame.shape[1] - 0.5) & (y < frame.shape[0] - 0.5)
            seen |= self.radius > _FILL_TILES_BEYOND
            image[pixels[seen]] = cells.ravel()[cell_of(frame, x[seen], y[seen], len(cells))]
        return image.reshape(self.shape)

    def sample(self, healpix_map: SkyMap) -> NDArray:
        image, on_sky = np.full(self.ra.shape, np.nan), np.isfinite(self.ra + self.dec)
        image[on_sky] = healpix_map.at(self.ra[on_sky], self.dec[on_sky])
        return image.reshape(self.shape)

    def outline(self, tiles: Collection[str]) -> NDArray:
        image = np.full(self.ra.shape, np.nan)
        for tile in self.pixels.keys() & tiles:
            image[self.pixels[tile]] = 1
        return image.reshape(self.shape)


def view_of(tiles: dict[str, TileSummary], failed: Collection[str]) -> SkyView:
    return SkyView.of([*(each.frame for each in tiles.values()), *map(tile_frame, set(failed) - set(tiles))])


def sky_map(
    view: SkyView,
    image: NDArray,
    failed: NDArray,
    label: str,
    colours: str,
    *,
    log: bool,
    is_share: bool = False,
) -> Figure:
    from astropy.visualization.wcsaxes.frame import EllipticalFrame

    # Fixed margins: matplotlib's own layout would draw the sky's axes three times.
    figure = Figure(figsize=(10, 4.9) if view.is_all_sky else (4.4, 3.4))
    options = {"frame_class": EllipticalFrame} if view.is_all_sky else {}
    box = (0.05, 0.03, 0.83, 0.94) if view.is_all_sky else (0.185, 0.15, 0.58, 0.82)
    axes = figure.add_axes(box, projection=view.wcs, **options)
    scale = Normalize(0, np.fmax.reduce(image, None, initial=0.01)) if is_share else _scale(image, log)
    shown = axes.imshow(image, colours, scale, origin="lower", interpolation="nearest")
    axes.imshow(failed, ListedColormap([_FAILED_COLOUR]), origin="lower", interpolation="nearest")
    figure.colorbar(shown, figure.add_axes((box[0] + box[2] + 0.015, 0.19, 0.025, 0.74)), label=label)
    coordinates = axes.coords  # type: ignore[attr-defined]
    coordinates.grid(color="0.45", linewidth=0.4)
    for axis, name in zip(coordinates, ("RA", "Dec"), strict=True):
        axis.set_format_unit("deg", decimal=True)
        axis.set_axislabel("" if view.is_all_sky else name)
        axis.set_ticklabel(size=10, exclude_overlapping=True)
    if view.is_all_sky:
        coordinates[0].set_ticks(spacing=60 * u.deg)
        coordinates[1].set_ticks(spacing=30 * u.deg)
        coordinates[0].set_ticklabel(size=9, bbox={"facecolor": "w", "alpha": 0.7, "pad": 1, "linewidth": 0})
    return figure


def _scale(image: NDArray, log: bool) -> Normalize:
    """A map's colour scale. It spans at least a change that would matter, so a uniform sky looks uniform."""
    values = np.log10(image[image > 0]) if log else image[np.isfinite(image)]
    low, high = np.percentile(values, [0.5, 99.5]) if values.size else (0, 1)
    spare = max(0.4 - (high - low), 0) / 2
    if log and not spare:
        return LogNorm(10**low, 10**high)
    return (
        Normalize(10 ** (low - spare), 10 ** (high + spare)) if log else Normalize(low - spare, high + spare)
    )


def _wcs(projection: str, centre: tuple[float, float], degrees: float, shape: tuple[int, int]) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = [f"RA---{projection}", f"DEC--{projection}"], centre
    wcs.wcs.cdelt, wcs.wcs.crpix = [-degrees, degrees], [(shape[1] + 1) / 2, (shape[0] + 1) / 2]
    return wcs


def _corners(frame: TileFrame) -> tuple[NDArray, NDArray]:
    bottom, right = frame.shape[0] - 0.5, frame.shape[1] - 0.5
    return frame.to_sky([-0.5, right, right, -0.5], [-0.5, -0.5, bottom, bottom])


def _angles(directions: NDArray) -> tuple[NDArray, NDArray]:
    x, y, z = directions.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
