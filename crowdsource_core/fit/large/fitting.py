"""The fit of large galaxies together with the sky, on pixels that are binned by their medians."""

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA
from ..model.large_galaxy import PROFILE_ERROR, LargeGalaxy
from ..model.psf import Psf
from ..observation import Observation
from .profile import CELLS, Box, half_light_radii
from .search import Candidate, block_medians, broad_peaks, candidate_at, medians

LEAST_RADIUS = 9  # PSF sigmas; a subregion measures a smaller galaxy well
_CELLS_IN_RADIUS = 4.5
_ROUNDS, _STEPS = 3, 6
_NUDGE = 0.02
_MOST_MISFIT, _MOST_GRAIN = 0.2, 0.5  # shares of its light: clouds are less regular, and clusters less smooth
_LEAST_CONTRAST = 10  # at the half-light radius, over the scatter of the binned sky; simulated clouds reach 8
_LEAST_SEEN = 0.3  # of its box; with less, the sky around it is unknown
_FLUX_ERROR = 0.04  # what a smooth profile of another form leaves
_ROWS, _COLUMNS = np.mgrid[-1 : 1 : CELLS * 1j, -1 : 1 : CELLS * 1j].reshape(2, -1)
_SKY = np.array([np.ones(CELLS**2), _ROWS, _COLUMNS])


def find_large_galaxies(observation: Observation, psf: Psf) -> tuple[LargeGalaxy, ...]:
    """Each is fitted with the light of those before it taken away."""
    band = int(observation.typical_weight.argmax())
    image, found, tried = observation.image.copy(), list[LargeGalaxy](), list[Candidate]()
    image[~((observation.weight > 0) & np.isfinite(image))] = np.nan
    for x, y, cell, scatter in list(broad_peaks(image[band], psf)):
        if any(galaxy.distance(x, y) < 1 for galaxy in found):
            continue
        candidate = candidate_at(image[band], psf, band, x, y, cell, scatter)
        if not candidate or candidate.radius < 0.7 * LEAST_RADIUS * psf.width:
            continue
        if any(np.hypot(candidate.x - each.x, candidate.y - each.y) < 3 * psf.width for each in tried):
            continue  # as seen in finer cells
        tried.append(candidate)
        if galaxy := _fit(image, psf, band, candidate):
            galaxy.add_light(image, -1)
            found.append(galaxy)
    return tuple(found)


def _fit(image: Image, psf: Psf, band: int, candidate: Candidate) -> LargeGalaxy | None:
    bands, size = len(image), np.log(candidate.radius)
    geometry, flux = np.array([candidate.x, candidate.y, 0, 0, size, size - 1.2]), np.zeros((bands, 2))
    radius = candidate.radius
    for _ in range(_ROUNDS):
        box = Box(psf.stamps, int(np.ceil(radius / _CELLS_IN_RADIUS)))
        corner = np.rint(geometry[:2]).astype(int) - box.side // 2
        if np.isfinite((pixels := _cut(image, corner, box.side))[band]).mean() < _LEAST_SEEN:
            return None
        geometry[:2] -= corner
        # The median of a residual is free of the stars, and unlike that of the image it keeps a cusp's light.
        left = pixels - box.light(geometry, flux) if flux.any() else pixels
        cells = block_medians(left, box.binning).reshape(bands, -1)
        cells += np.einsum("bc,cbp->bp", flux, box.binned(geometry[None])[0])
        geometry, flux, errors, residual, scatter = _descend(box, cells, geometry, flux)
        local, geometry = geometry, geometry + np.pad(corner, (0, 4))
        share = flux[band] / (flux[band].sum() + 1e-30)
        radius = np.exp(np.log(half_light_radii(geometry)) @ np.sqrt(share) / (np.sqrt(share).sum() + 1e-30))
        is_on_image = (geometry[:2] > 0).all() and (geometry[1::-1] < np.array(image.shape[1:]) - 1).all()
        if not (is_on_image and 0.7 * LEAST_RADIUS * psf.width < radius < max(image.shape) / 2):
            return None
        inner = _brighter_half(model := flux[band] @ box.binned(local[None])[0, :, band])
        misfit, contrast = (
            medians(np.abs(residual[band, inner]) / model[inner]),
            model[inner].min() / scatter[band],
        )
        if not (misfit < 2 * _MOST_MISFIT and contrast > _LEAST_CONTRAST / 3):
            return None
    light = box.light(local, flux)
    inner_pixels = _brighter_half(light[band].ravel())
    steps = np.abs(np.diff(pixels[band] - light[band], append=np.nan)).ravel()
    grain = (medians(steps[inner_pixels]) - medians(steps[~inner_pixels])) / np.median(
        light[band].ravel()[inner_pixels]
    )
    if not (misfit < _MOST_MISFIT and contrast > _LEAST_CONTRAST and grain < _MOST_GRAIN):
        return None
    if radius < LEAST_RADIUS * psf.width:
        return None
    light -= light.min((1, 2), keepdims=True)  # what wraps round the box is sky
    total = flux.sum(1)
    return LargeGalaxy(
        x=geometry[0],
        y=geometry[1],
        ellipticity=complex(*geometry[2:4]),
        radius=radius,
        flux=np.where(np.isfinite(errors), total, np.nan),
        error=np.hypot(errors, np.hypot(_FLUX_ERROR, misfit / 2) * total),
        bulge_fraction=flux[:, 1] / (total + 1e-30),
        light=light,
        corner=(int(corner[0]), int(corner[1])),
    )


def _descend(
    box: Box, cells: Array, geometry: Array, flux: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Take robust Gauss-Newton steps. Gives the geometry, fluxes, errors, residual and scatter."""
    seen, cells, bands = np.isfinite(cells), np.nan_to_num(cells), len(cells)
    is_outer = np.hypot(_ROWS, _COLUMNS) > 0.6
    is_outer = np.where((seen & is_outer).sum(1, keepdims=True) > CELLS, seen & is_outer, seen)
    level = np.nan_to_num(medians(np.where(is_outer, cells, np.nan)))
    sky, units = np.outer(level, [1, 0, 0]), np.array([box.binning] * 2 + [0.3] * 4)
    nudges = _NUDGE * units * np.eye(7, 6, -1)
    for step in range(_STEPS + 1):
        drawn = box.binned(geometry + nudges)
        parts = drawn[0].swapaxes(0, 1)
        model = np.einsum("bc,bcp->bp", flux, parts)
        residual = cells - model - sky @ _SKY
        scatter = MAD_TO_SIGMA * np.nan_to_num(medians(np.where(is_outer, np.abs(residual), np.nan))) + 1e-12
        light = model if flux.any() else residual.clip(0)
        variance = scatter[:, None] ** 2 + (PROFILE_ERROR * light) ** 2
        weight = seen / (variance + flux.any() * residual**2 / 9)
        slopes = np.einsum("bc,gcbp->bgp", flux, drawn[1:] - drawn[0]) / _NUDGE
        normal, gradient = np.diag([1.0] * 6 + [1e-30] * (5 * bands)), np.zeros(6 + 5 * bands)
        for band in range(bands):
            design, own = (
                np.concatenate([slopes[band], parts[band], _SKY]),
                np.r_[:6, 6 + 5 * band : 11 + 5 * band],
            )
            normal[np.ix_(own, own)] += (design * weight[band]) @ design.T
            gradient[own] += design @ (weight[band] * residual[band])
        scale = np.diag(normal) ** -0.5
        covariance = np.linalg.inv(normal * np.outer(scale, scale) + 1e-5 * np.eye(len(scale))) * np.outer(
            scale, scale
        )
        if step == _STEPS:
            break
        change = covariance @ gradient
        change /= max(np.abs(change[:6]).max(), 1)
        linear = change[6:].reshape(bands, 5)
        geometry, flux, sky = (
            geometry + change[:6] * units,
            (flux + linear[:, :2]).clip(0),
            sky + linear[:, 2:],
        )
        geometry[2:4] /= max(np.hypot(*geometry[2:4]) / 4, 1)
        geometry[5] = np.clip(geometry[5], geometry[4] - 2.5, geometry[4] + 0.7)
    of_totals = np.array([covariance[at : at + 2, at : at + 2].sum() for at in range(6, len(scale), 5)])
    errors = np.where(seen.any(1), 3 * np.sqrt(np.abs(of_totals)), np.nan)
    return geometry, flux, errors, np.where(seen, residual, np.nan), scatter


def _cut(image: Image, corner: Array, side: int) -> Image:
    """A box with that first x and y; NaN off the image."""
    box, (left, top) = np.full((len(image), side, side), np.nan, np.float32), corner
    part = image[:, max(top, 0) : max(top + side, 0), max(left, 0) : max(left + side, 0)]
    box[:, max(-top, 0) :, max(-left, 0) :][:, : part.shape[1], : part.shape[2]] = part
    return box


def _brighter_half(light: Array) -> Array:
    """The pixels that hold the brighter half of the light."""
    ordered = np.sort(light)
    return light >= ordered[np.searchsorted(ordered.clip(0).cumsum(), ordered.clip(0).sum() / 2)]
