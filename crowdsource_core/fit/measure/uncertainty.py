"""Total errors: noise, neighbours, sky, confusion and the misfit of the PSF."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns

from ..kernels.simd import kernel
from ..model.scene import Scene
from ..solver.blocks import normal_matrix
from ..solver.normal import invert_blocks
from ..steps.fitting import linear_problem
from ..steps.misfit import FLUX_ERROR, true_misfit
from ..steps.saturation import WING_ERROR, fit_wings
from ..steps.significance import distinctness_image, local_scatter, significance

_NEIGHBOUR_REACH = 3.5  # PSF sigmas
_HIDDEN_COMPANIONS = 1.0  # the variance that they add for each source in the area of a PSF, from simulations


def total_errors(scene: Scene, *, move: bool = True) -> Columns:
    """Errors from the normal matrix, scaled by the scatter that the matched filter meets nearby.

    That scatter is what a source placed there would suffer from noise, confusion and a wrong sky.
    A flux that could not be fitted, for lack of weight, gets NaN.
    """
    sources, bands = scene.model.sources, scene.data.bands
    problem = linear_problem(scene, sources, move=move)
    matrix = normal_matrix(replace(problem, damping=1e-5, reach=_NEIGHBOUR_REACH * scene.model.psf.width))
    errors = np.sqrt(_marginal_variances(*matrix))
    covered = np.einsum("beyx->be", problem.stamps.table[:, :, 0] != 0)[:, problem.stamps.entry].T
    errors[:, :bands][~covered] = np.nan

    numerator, distinctness = scene.matched_residual, distinctness_image(scene)
    # The bands share their confusion, so positions take the scatter of the joint filter.
    colours = np.vstack([np.eye(bands), np.ones(bands)]).astype(np.float32)
    scatter = [
        local_scatter(scene, significance(scene, numerator, colour, distinctness), colour)
        for colour in colours
    ]
    errors *= scene.data.scatter_mesh.at(np.array([*scatter, scatter[-1]]), sources.x, sources.y).T
    # Companions too close to leave a residual add a variance in step with the density of sources.
    errors *= np.sqrt(
        1 + _HIDDEN_COMPANIONS * len(sources) * scene.model.psf.area.min() / scene.data.usable_pixels
    )
    errors[:, :bands] = np.hypot(errors[:, :bands], FLUX_ERROR * true_misfit(scene) * sources.flux)

    stars = sources[sources.saturated]
    _, wing_errors = fit_wings(
        scene.residual, scene.data.weight, scene.model.psf, stars, subtracted=True, move=move
    )
    wing_errors[:, :bands] = np.hypot(wing_errors[:, :bands], WING_ERROR * stars.flux)
    wing_errors[:, :bands][stars.flux == 0] = np.nan
    errors[sources.saturated] = wing_errors
    errors = errors.astype(np.float32)
    if not move:
        errors[:, bands:] = np.nan
    return {"dflux_total": errors[:, :bands], "dx_total": errors[:, -2], "dy_total": errors[:, -1]}


@kernel
def _marginal_variances(diagonal: Array, pairs: Array, first: Array, second: Array) -> Array:
    """Each source's own variances, plus what each neighbour adds when the two are fitted together."""
    size = diagonal.shape[1]
    alone = invert_blocks(diagonal.astype(np.float64))
    left = np.empty((2 * len(pairs), size, size))
    carried = np.empty((size, size))
    for side in range(2 * len(pairs)):
        pair, flip = divmod(side, 2)
        own, other = (second[pair], first[pair]) if flip else (first[pair], second[pair])
        for i in range(size):
            for j in range(size):
                carried[i, j] = 0
                for k in range(size):
                    carried[i, j] += (pairs[pair, k, i] if flip else pairs[pair, i, k]) * alone[other, k, j]
        for i in range(size):
            for j in range(size):
                left[side, i, j] = diagonal[own, i, j]
                for k in range(size):
                    left[side, i, j] -= carried[i, k] * (pairs[pair, k, j] if flip else pairs[pair, j, k])
    together = invert_blocks(left)
    out = np.empty((len(diagonal), size))
    for own in range(len(diagonal)):
        for i in range(size):
            out[own, i] = alone[own, i, i]
    for side in range(2 * len(pairs)):
        own = second[side // 2] if side % 2 else first[side // 2]
        for i in range(size):
            out[own, i] += max(together[side, i, i] - alone[own, i, i], 0)
    return out
