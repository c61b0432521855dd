"""A source's epochs as a strip with their differences, and as a blink."""

import io
import warnings
from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import SubFigure
from PIL import Image as Picture
from PIL import ImageDraw
from scipy.ndimage import gaussian_filter

from crowdsource_core.arrays import Array, Image
from crowdsource_core.io.outputs import MAKER
from flows.products.histories import years_of
from flows.products.show.evidence import Stamps

_MOST_IN_STRIP = 24
_BLINK_PIXELS, _GAP, _LABEL = 210, 10, 20
_FRAME_MS = 350
_SMOOTHING = 0.8  # pixels
_NO_DATA = "#ffe680"


def draw_strip(figure: SubFigure, stamps: Stamps, bands: Sequence[str]) -> None:
    """A row of the epochs in each band, and one of what each has beyond their median."""
    images, years = _in_sigmas(stamps, _MOST_IN_STRIP)
    with warnings.catch_warnings(action="ignore"):  # pixels that no epoch has
        differences = images - np.nanmedian(images, axis=0)
    count, side = len(images), images.shape[-1]
    panels = figure.subplots(2 * len(bands), 1, sharex=True)
    for index, band in enumerate(bands):
        reach = max(np.abs(np.nan_to_num(differences[:, index])).max(), 7)
        for axes, planes, label, name, norm in (
            (panels[2 * index], images, band.upper(), "gray_r", _stretch(images[:, index])),
            (panels[2 * index + 1], differences, "change", "RdBu_r", AsinhNorm(5, -reach, reach)),
        ):
            strip, colours = np.hstack(list(planes[:, index])), colormaps[name].with_extremes(bad=_NO_DATA)
            axes.imshow(
                strip, colours, norm, origin="lower", extent=(0, count, 0, 1), interpolation="nearest"
            )
            axes.vlines(range(1, count), 0, 1, color="k", linewidth=0.5)
            axes.set_yticks([0.5], [label], fontsize=8)
            axes.tick_params(length=0)
    panels[-1].set_xticks(np.arange(count) + 0.5, [_year(each) for each in years], fontsize=7)
    what = "The epochs" if count == len(stamps.mjds) else "The epochs in groups"
    figure.suptitle(
        f"{what}, smoothed, each {side} pixels across; red is brighter than their median", fontsize=9
    )


def blink_of(stamps: Stamps, bands: Sequence[str]) -> bytes:
    """A GIF of the epochs in turn, with the bands side by side."""
    images, years = _in_sigmas(stamps, len(stamps.mjds))
    norms, frames = [_stretch(band) for band in images.swapaxes(0, 1)], []
    colours, size = colormaps["gray_r"].with_extremes(bad=_NO_DATA), (_BLINK_PIXELS - _GAP,) * 2
    for planes, year in zip(images, years, strict=True):
        frame = Picture.new("RGB", (len(bands) * _BLINK_PIXELS, _BLINK_PIXELS + _LABEL), "white")
        for index, (band, plane, norm) in enumerate(zip(bands, planes, norms, strict=True)):
            panel = Picture.fromarray(colours(norm(np.ma.masked_invalid(plane[::-1])), bytes=True))
            frame.paste(panel.resize(size, Picture.Resampling.NEAREST), (index * _BLINK_PIXELS, _LABEL))
            label = f"{band.upper()}  {_year(year)}"
            ImageDraw.Draw(frame).text((index * _BLINK_PIXELS + 2, 2), label, "black", font_size=14)
        frames.append(frame)
    options = {"append_images": frames[1:], "duration": _FRAME_MS, "loop": 0, "comment": MAKER}
    frames[0].save(file := io.BytesIO(), "gif", save_all=True, **options)
    return file.getvalue()


def _in_sigmas(stamps: Stamps, most: int) -> tuple[Image, Array]:
    """The epochs by date, smoothed, less their sky, in sigmas, and stacked so that there are at `most`."""
    groups = np.array_split(np.argsort(stamps.mjds), min(most, len(stamps.mjds)))
    with warnings.catch_warnings(action="ignore"):  # a band that an epoch lacks
        seen = np.where(stamps.weight > 0, stamps.image, np.nan)
        light = np.nan_to_num(seen - np.nanmedian(seen, axis=(2, 3), keepdims=True))
        light = (
            gaussian_filter(light, _SMOOTHING, axes=(2, 3)) * stamps.weight * _SMOOTHING * np.sqrt(4 * np.pi)
        )
        weight = np.array([stamps.weight[group].sum(0) for group in groups])
        images = np.array([light[group].sum(0) for group in groups]) / weight
        typical = np.nanmedian(np.where(weight > 0, weight, np.nan), axis=(0, 2, 3), keepdims=True)
    return images * np.sqrt(typical), np.array([years_of(stamps.mjds[group]).mean() for group in groups])


def _stretch(images: Image) -> Normalize:
    """It follows the source in the middle, and not a bright neighbour."""
    edge = images.shape[-1] // 2 - 2
    return AsinhNorm(5, -1, max(np.nan_to_num(images[:, edge:-edge, edge:-edge]).max(), 6), clip=True)


def _year(year: float) -> str:
    return f"{year:.1f}" if np.isfinite(year) else "?"
