"""Prior-based photometry of a whole image, subregion by subregion."""

from collections.abc import Sequence

import numpy as np

from ..model.data import BORDER, MARGIN
from ..priors.known import Known
from ..priors.photometry import fit_priors
from .seams import SEAM
from .stitching import stitch_rows, with_images
from .subregion_fit import Cutout, FitResult, fitted_scene, with_own_images
from .subregions import Subregion


def fit_subregion_priors(cutout: Cutout, known: Known) -> FitResult:
    """The known sources of the primary part, whose `row` says which; and the new ones, for which it is −1."""
    subregion, origin = cutout.subregion, np.subtract(cutout.subregion.origin, MARGIN)
    rows = np.flatnonzero(known.sources.inside(*subregion.box, BORDER + 0.5))
    scene, columns, new = fit_priors(fitted_scene(cutout), known[rows].moved(*-origin))
    sources = known.sources[rows] + new.sources.moved(*origin)
    row, depth = np.append(rows, np.full(len(new), -1)), subregion.depth(sources.x, sources.y)
    is_measured = np.isfinite(columns["flux"]).any(1)
    kept = np.where(row < 0, is_measured & (depth > -SEAM), sources.inside(*subregion.primary))
    columns |= {"x": sources.x, "y": sources.y, "row": row, "depth": depth}
    return with_own_images({name: values[kept] for name, values in columns.items()}, scene, cutout)


def stitch_priors(parts: Sequence[FitResult], subregions: Sequence[Subregion]) -> FitResult:
    tables = [part.columns for part in parts]
    new = stitch_rows([{name: a[each["row"] < 0] for name, a in each.items()} for each in tables])
    columns = {
        name: np.concatenate([*(each[name][each["row"] >= 0] for each in tables), new[name]]) for name in new
    }
    return with_images(columns, parts, subregions)
