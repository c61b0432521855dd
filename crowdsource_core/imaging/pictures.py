"""Data, model and residual, side by side."""

import os
from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure, FigureBase
from numpy.typing import NDArray

from crowdsource_core.io.outputs import save_picture

from .pixels.background import scatter

_MASKED = "#f2c14e"
_RESIDUAL_RANGE = 5
_LARGEST_PICTURE = 1024  # pixels a side


def write_picture(
    path: str | os.PathLike[str],
    bands: Sequence[str],
    *images: Sequence[NDArray] | NDArray,
) -> None:
    """Save a picture of the data, the model and the residual; of a large image, only the middle.

    `images` are the data, the model, the sky and the pixels that were used, each with a plane for each band.
    """
    models, residuals, origins = zip(*map(_middle, *images), strict=True)
    if len({each.shape for each in images[0]}) == 1:
        figure = fit_picture(np.array(models), np.array(residuals), bands, origins[0], inches=5)
    else:
        figure = Figure((11, 3.1 * len(bands)), layout="constrained")
        for part, model, residual, band, origin in zip(
            figure.subfigures(len(bands), squeeze=False)[:, 0], models, residuals, bands, origins, strict=True
        ):
            draw_fit(part, model[None], residual[None], [band], origin)
    save_picture(figure, path, dpi=130)


def _middle(
    data: NDArray, model: NDArray, sky: NDArray, used: NDArray
) -> tuple[NDArray, NDArray, tuple[int, int]]:
    """The model and the residual in units of the noise, and the x and y of their first pixel."""
    rows, columns = (
        slice(max(side - _LARGEST_PICTURE, 0) // 2, (side + _LARGEST_PICTURE) // 2) for side in data.shape
    )
    model, sky, data, used = (a[rows, columns] for a in (model, sky, data, used))
    residual = np.where(used, data - model - sky, np.nan)
    noise = scatter(residual) or 1
    return (model + sky - np.median(sky)) / noise, residual / noise, (columns.start, rows.start)


def fit_picture(
    model: NDArray,
    residual: NDArray,
    bands: Sequence[str],
    origin: Sequence[float] = (0, 0),
    inches: float = 3,
) -> Figure:
    """A row for each band. The images are less the sky, in units of the noise; a masked residual is NaN."""
    rows, columns = model.shape[1:]
    height = inches * float(np.clip(rows / columns, 0.3, 1.5))
    figure = Figure((3 * inches + 1.4, len(bands) * height + 0.5), layout="constrained")
    draw_fit(figure, model, residual, bands, origin)
    return figure


def draw_fit(
    figure: FigureBase, model: NDArray, residual: NDArray, bands: Sequence[str], origin: Sequence[float]
) -> NDArray:
    """Draw the data, model and residual of each band, and return the axes as (bands, 3)."""
    rows, columns = model.shape[1:]
    panels = figure.subplots(len(bands), 3, sharex=True, sharey=True, squeeze=False)
    extent = origin[0] - 0.5, origin[0] + columns - 0.5, origin[1] - 0.5, origin[1] + rows - 0.5
    for axes, band, light, left in zip(panels, bands, model, residual, strict=True):
        spread = max(1.4826 * np.median(np.abs(left[np.isfinite(left)])), 1) if np.isfinite(left).any() else 1
        stretch = AsinhNorm(3 * spread, -3 * spread, max(np.percentile(light, 99.9), 20 * spread))
        shown = (
            ("data", light + left, "gray_r", stretch),
            ("model", light, "gray_r", stretch),
            ("residual", left, "RdBu_r", Normalize(-_RESIDUAL_RANGE * spread, _RESIDUAL_RANGE * spread)),
        )
        for panel, (title, image, colours, scale) in zip(axes, shown, strict=True):
            palette = mpl.colormaps[colours].with_extremes(bad=_MASKED)
            drawn = panel.imshow(image, palette, scale, origin="lower", extent=extent)
            panel.set_title(f"{band.upper()} {title}", fontsize=10, parse_math=False)
            panel.tick_params(labelsize=8)
        figure.colorbar(drawn, ax=axes[2], label="σ of a pixel", shrink=0.9)
    return panels
