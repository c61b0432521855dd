"""The blind fit of one subregion, with its rows ready to be stitched."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns
from crowdsource_core.catalog.columns import FOLLOWER_PASS

from ..model.data import BORDER
from ..model.scene import Scene
from .followers import with_followers
from .seams import SEAM
from .subregion_fit import Cutout, FitResult, fitted_scene, from_canvas, result_of


def fit_subregion(cutout: Cutout) -> FitResult:
    """Find and fit the sources of one subregion."""
    return stitchable_result(fitted_scene(cutout), cutout, {})


def stitchable_result(scene: Scene, cutout: Cutout, more: Columns, shift: Array | complex = 0) -> FitResult:
    """The sources in and near the primary part. `more` columns have a row for each source of the scene.

    `shift` is that of `with_followers`.
    """
    found = from_canvas(scene.model.sources, subregion := cutout.subregion)
    depth = subregion.depth(found.x, found.y)
    beyond = found[np.isneginf(depth) & found.inside(*subregion.primary, BORDER + 0.5) & ~found.saturated]
    result = with_followers(result_of(scene, cutout, rows := depth > -SEAM), scene, cutout, rows, shift)
    depth = subregion.depth(result.columns["x"], result.columns["y"])
    columns = result.columns | {"depth": depth}
    for name, values in more.items():  # a source that only a follower shows has none
        blank = np.full(
            (len(depth) - rows.sum(), *values.shape[1:]), np.nan if values.dtype.kind == "f" else 0
        )
        columns[name] = np.concatenate([values[rows], blank.astype(values.dtype)])
    is_knot = columns["on_galaxy"] & (columns["passno"] == FOLLOWER_PASS)  # a follower shows a galaxy's dust
    if not (kept := np.isfinite(columns["flux"]).any(1) & (depth > -SEAM) & ~is_knot).all():
        columns = {name: values[kept] for name, values in columns.items()}
    return replace(result, columns=columns, beyond_edge=np.column_stack([beyond.x, beyond.y]))
