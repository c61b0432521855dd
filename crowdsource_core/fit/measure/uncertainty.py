"""Total errors: noise, neighbours, sky, confusion and the misfit of the PSF."""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Columns, Image

from ..kernels.simd import constant, kernel
from ..model.scene import Scene
from ..model.shapes import point_flux, resolved_share
from ..model.sources import Sources
from ..solver.blocks import normal_matrix
from ..solver.normal import inverses
from ..steps.fitting import linear_problem
from ..steps.saturation import WING_ERROR, fit_wings
from ..steps.significance import scatter_at, scatter_by_band

_NEIGHBOUR_REACH = 3.5  # PSF sigmas
_PROFILE_ERROR = 0.15  # of a large galaxy's flux: what profiles from exponential to de Vaucouleurs leave
_HIDDEN_COMPANIONS = 1.0  # the variance that they add for each source in the area of a PSF, from simulations


def total_errors(scene: Scene, scatter: Image, *, move: bool = True) -> Columns:
    """Errors from the normal matrix, scaled by the `scatter_by_band` of the matched filter nearby.

    That scatter is what a source placed there would suffer from noise, confusion and a wrong sky.
    A flux that could not be fitted, for lack of weight, gets NaN.
    """
    sources, bands = scene.model.sources, scene.data.bands
    problem = linear_problem(scene, sources, move=move)
    matrix = normal_matrix(replace(problem, damping=1e-5, reach=_NEIGHBOUR_REACH * scene.model.psf.width))
    errors = np.sqrt(_marginal_variances(*matrix, constant(bands + 2)))
    covered = np.zeros((bands, len(sources)), bool)
    for group in problem.groups:
        has_pixels = np.einsum("beyx->be", group.stamps.table[:, :, 0] != 0)[:, group.stamps.entry]
        for band, of_image in zip(group.bands or range(bands), has_pixels, strict=True):
            covered[band] |= of_image
    errors[:, :bands][~covered.T] = np.nan

    # The bands share their confusion, so positions take the scatter of the joint filter.
    errors *= scatter_at(scene, np.array([*scatter, scatter[-1]]), sources, 1).T
    # Companions too close to leave a residual add a variance in step with the density of sources.
    errors *= np.sqrt(1 + _HIDDEN_COMPANIONS * scene.crowding)

    whole = _whole_flux_errors(scene, errors[:, :bands])
    errors[sources.extended, bands:] = np.sqrt(sources.variance[sources.extended, bands:])
    psf_errors = scene.noise.psf_errors
    # A bright star trades the PSF's error for the noise of a sum of its pixels, which a crowd makes larger.
    of_sum = np.sqrt(sources.variance[:, :bands]) * ~sources.extended[:, None]
    of_psf = _uncounted_psf_errors(scene)
    errors[:, :bands] = np.hypot(errors[:, :bands], np.maximum(of_psf, of_sum))
    errors[:, bands:] = np.hypot(errors[:, bands:], psf_errors.position)
    of_whole = np.where(sources.extended[:, None], psf_errors.flux * np.abs(sources.flux), of_psf)
    whole = np.hypot(whole, np.maximum(of_whole, of_sum))

    stars = sources[sources.saturated]
    _, wing_errors = fit_wings(
        scene.residual, scene.data.weight, scene.model.psf, stars, subtracted=True, move=move
    )
    wing_errors[:, :bands] = np.hypot(wing_errors[:, :bands], WING_ERROR * stars.flux)
    wing_errors[:, :bands][stars.flux == 0] = np.nan
    errors[sources.saturated], whole[sources.saturated] = wing_errors, wing_errors[:, :bands]
    errors = errors.astype(np.float32)
    if not move:
        errors[:, bands:] = np.nan
    return {
        "dflux_total": errors[:, :bands],
        "dflux_model": whole.astype(np.float32),
        "dx_total": errors[:, -2],
        "dy_total": errors[:, -1],
    }


def blank_sky_errors(scene: Scene, places: Sources) -> Array:
    """The total error that a faint point with no close neighbour would have, as (bands, places).

    It takes medians of the weights, or the shot noise of each source would leave its mark.
    """
    mesh, noise = scene.data.scatter_mesh, scene.noise
    whitened, plain = (
        np.array(list(map(mesh.medians, each.flux_weight, scene.data.weight))).clip(1e-30)
        for each in (noise.whitened, noise.plain)
    )
    confused = scatter_by_band(scene)[:-1] * np.sqrt((1 + _HIDDEN_COMPANIONS * scene.crowding) / whitened)
    return mesh.at(np.maximum(confused, plain**-0.5), places.x, places.y)


def _uncounted_psf_errors(scene: Scene) -> Array:
    """What the PSF's error does to each flux, beyond the part that the weights have counted already."""
    sources, noise = scene.model.sources, scene.noise
    with_it, without = (
        1 / (sources.values_in(each.flux_weight).T.astype(float) + 1e-300)
        for each in (noise.weighting, noise.whitened)
    )
    whole = (noise.psf_errors.flux * point_flux(sources, scene.model.psf)) ** 2
    return np.sqrt((whole - (with_it - without)).clip(0))


def _whole_flux_errors(scene: Scene, errors: Array) -> Array:
    """The errors of whole fluxes, with that of a galaxy's profile."""
    sources = scene.model.sources
    profile = _PROFILE_ERROR * resolved_share(sources, scene.model.psf)[:, None] * sources.flux
    return np.where(sources.extended[:, None], np.sqrt(sources.variance[:, :-2] + profile**2), errors)


@kernel
def _marginal_variances(
    diagonal: Array, pairs: Array, first: Array, second: Array, block: tuple[int, ...]
) -> Array:
    """Each source's own variances, plus what each neighbour adds when the two are fitted together."""
    size = len(block)
    alone = inverses(diagonal.astype(np.float64), block)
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
    together = inverses(left, block)
    out = np.empty((len(diagonal), size))
    for own in range(len(diagonal)):
        for i in range(size):
            out[own, i] = alone[own, i, i]
    for side in range(2 * len(pairs)):
        own = second[side // 2] if side % 2 else first[side // 2]
        for i in range(size):
            out[own, i] += max(together[side, i, i] - alone[own, i, i], 0)
    return out
