"""A small cutout of each tile's data and model, which lets the report show the fit without the coadds."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import NDArray

from crowdsource_core.io.npz import load_arrays, save_arrays

if TYPE_CHECKING:
    from crowdsource_core.fit.regions.subregion_fit import FitResult
    from crowdsource_core.fit.regions.subregions import Subregion

_SIDE = 80
_BRIGHTEST = 60_000  # half precision goes no higher


@dataclass(frozen=True)
class Preview:
    """The images are (bands, rows, columns), in units of each band's typical noise, less the sky."""

    origin: NDArray
    """The x and y of the first pixel."""
    model: NDArray
    residual: NDArray
    """NaN where a pixel has no weight."""

    def save(self, path: Path) -> None:
        save_arrays(path, asdict(self))

    @classmethod
    def load(cls, path: Path) -> Self:
        saved = load_arrays(path, "origin", "model", "residual")
        return cls(saved["origin"], saved["model"].astype(float), saved["residual"].astype(float))


def previewed(subregions: Sequence["Subregion"]) -> "Subregion":
    """The subregion nearest to the middle of the tile."""
    centres = np.array([subregion.centre for subregion in subregions])
    return subregions[np.linalg.norm(centres - centres.mean(0), axis=1).argmin()]


def cut_preview(subregion: "Subregion", *images: NDArray, fitted: "FitResult") -> Preview:
    """The middle of a subregion, from a fit that kept the images of its primary part.

    `images` are the pixels of its box, and their weights.
    """
    assert fitted.model is not None and fitted.sky is not None
    rows, columns = (slice(max(n - _SIDE, 0) // 2, min((n + _SIDE) // 2, n)) for n in fitted.model.shape[1:])
    model, sky = fitted.model[:, rows, columns], fitted.sky[:, rows, columns]
    data, weight = (a[:, *subregion.primary_within()][:, rows, columns] for a in images)
    scale = np.sqrt([np.median(band[band > 0]) if band.any() else 0 for band in weight])[:, None, None]
    residual = np.where(weight > 0, data, np.nan) - model - sky
    origin = subregion.primary[1].start + columns.start, subregion.primary[0].start + rows.start
    scaled = ((a * scale).clip(-_BRIGHTEST, _BRIGHTEST).astype(np.float16) for a in (model, residual))
    return Preview(np.array(origin), *scaled)
