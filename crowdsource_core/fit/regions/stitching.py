"""Joining the results of the subregions into that of the whole image."""

from collections.abc import Sequence

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..kernels.interpolation import resized
from ..kernels.pairs import close_pairs
from ..large.refit import refit_large_galaxies
from .seams import SEAM, TWIN_REACH, settle
from .subregion_fit import FitResult
from .subregions import Subregion


def stitch_results(parts: Sequence[FitResult], subregions: Sequence[Subregion]) -> FitResult:
    return with_images(stitch_rows([part.columns for part in parts]), parts, subregions)


def stitch_rows(parts: Sequence[Columns]) -> Columns:
    """Each source once, in order of y. Of two fits of one on a seam, the one farther inside is kept."""

    def whole(name: str) -> Array:
        return np.concatenate([part[name] for part in parts])

    x, y, depth = map(whole, ("x", "y", "depth"))
    part = np.repeat(np.arange(len(parts)), [len(part["x"]) for part in parts])
    keep = depth >= 0
    seam = np.flatnonzero(depth < SEAM)
    pairs = close_pairs(x[seam], y[seam], TWIN_REACH)
    paired, beaten = settle(part[seam], depth[seam], *pairs)
    keep[seam] = (keep[seam] | paired) & ~beaten
    rows = np.flatnonzero(keep)
    rows = rows[np.argsort(y[rows], kind="stable")]
    # Each band's values lie together, so that a table can use them without a copy.
    return {name: np.asfortranarray(whole(name).take(rows, axis=0)) for name in parts[0] if name != "depth"}


def with_images(columns: Columns, results: Sequence[FitResult], subregions: Sequence[Subregion]) -> FitResult:
    """The columns of a whole image, with the images of its subregions if they all kept theirs."""
    galaxies = refit_large_galaxies(columns, [patch for result in results for patch in result.patches])
    beyond = np.concatenate(
        [np.empty((0, 2)), *(each.beyond_edge for each in results if each.beyond_edge is not None)]
    )
    psfs = [result.psf for result in results if result.psf is not None]
    if len(psfs) < len(results):
        return FitResult(columns, beyond_edge=beyond, galaxies=galaxies)
    shape = psfs[0].shape[1], *(span.stop for span in subregions[-1].primary)
    model, sky = np.empty((2, *shape), np.float32)
    defects = np.empty(shape, bool)
    for subregion, result in zip(subregions, results, strict=True):
        defects[:, *subregion.primary] = result.defects
        model[:, *subregion.primary], sky[:, *subregion.primary] = result.model, result.sky
    radius = max(psf.shape[-1] for psf in psfs) // 2
    psf = np.concatenate([resized(psf, radius) for psf in psfs])
    centres = np.array([subregion.centre for subregion in subregions])
    return FitResult(columns, model, sky, psf, centres, defects, beyond, galaxies=galaxies)
