"""The fit of a large galaxy together with the sky, on binned pixels.

The sky is a plane and clouds with the spectrum of interstellar dust, whose strength is measured. So a flux
has a small error on blank sky, and a large one in nebulosity.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.mesh import MAD_TO_SIGMA, middle
from ..model.large_galaxy import CELLS, LargeGalaxy, Start
from ..steps.psf.locus import FREEDOM
from .profile import BinnedBox

_ALONG = (np.arange(CELLS) + 0.5) / CELLS
_ORDERS = np.array([0, 0, 1, 2, 3, 4, 5, 6])
_WAVES = np.where(
    np.arange(8)[:, None] == 1, 2 * _ALONG - 1, np.cos(np.pi * np.outer(_ORDERS, _ALONG))
).astype(np.float32)
_PAIRS = (_WAVES[:, None].astype(float) * _WAVES).reshape(-1, CELLS)
_IS_CLOUD = ~np.isin(np.arange(_WAVES.shape[0] ** 2), [0, 1, len(_WAVES)])
_STIFFNESS = np.hypot(*np.meshgrid(_ORDERS, _ORDERS)).clip(1).ravel() ** 3 * _IS_CLOUD
_BLOCK = 4  # cells
_CLUMPING = 8
_LEAST_ROUGHNESS = 0.01
_SETTLED = 0.15  # of the longest step
_FLUX_ERROR = 0.005  # what a smooth profile of another form leaves of a disc
_OUTSKIRTS_ERROR = (
    0.04  # the same of de Vaucouleurs' profile, which has a seventh of its light beyond the box
)
_OWN = 9  # parameters of the geometry
_UNIT = np.eye(_OWN)
# The priors, as rows over the geometry: the bulge is a quarter of the disc, and flattened much as it is.
_PRIORS = np.vstack([_UNIT[:5], _UNIT[5:8] - _UNIT[2:5] * [[1], [0.7], [0.7]], _UNIT[8]])
_BULGE_SIZE = -1.4


class Cells(NamedTuple):
    """Binned pixels and their inverse variances, as (bands, CELLS, CELLS)."""

    light: Image
    weight: Image

    @classmethod
    def binned(cls, pixels: Image, weight: Image, binning: int) -> "Cells":
        side = pixels.shape[-1] // binning
        sums = [each.reshape(-1, side, binning, side * binning).sum(2) for each in (pixels * weight, weight)]
        light, total = (each.reshape(-1, side, side, binning) @ np.ones(binning, np.float32) for each in sums)
        return cls(light / np.maximum(total, np.float32(1e-30)), total)


class Fitted(NamedTuple):
    galaxy: LargeGalaxy
    significance: float
    """Its light over the error that noise and clouds would give a galaxy of that very shape."""
    misfit: float
    """The scatter of its brighter half about the profile, as a share of the light."""
    excess: Array
    """In each band, the light that arms and bars add to the profile, which a robust fit leaves out."""


def first_guess(start: Start, bands: int) -> LargeGalaxy:
    size = np.log(start.radius)
    geometry = np.array([start.x, start.y, size, 0, 0, size + _BULGE_SIZE, 0, 0, 0.6])
    return LargeGalaxy(start, geometry, np.zeros((bands, 2)), 1, np.zeros(2, int))


def fit_cells(box: BinnedBox, left: Cells, galaxy: LargeGalaxy, steps: int) -> Fitted:
    """Take robust Gauss-Newton steps. `left` is what the galaxy, as it is given, leaves of its box."""
    geometry, flux, bands = galaxy.moved(*-galaxy.corner).geometry, galaxy.flux, len(galaxy.flux)
    start = galaxy.start
    seen, roughness, misfit = left.weight > 0, galaxy.roughness, 0.0
    noise, band = 1 / np.where(seen, left.weight, 1e-30), int(left.weight.sum((1, 2)).argmax())
    place = max(0.7, start.radius / 10) if start.is_listed else 3 * start.radius
    mean = np.array(
        [
            start.x - galaxy.corner[0],
            start.y - galaxy.corner[1],
            np.log(start.radius),
            0,
            0,
            _BULGE_SIZE,
            0,
            0,
            0.6,
        ]
    )
    precision = np.array([place, place, 0.3 if start.is_listed else 1, 0.6, 0.6, 0.35, 0.2, 0.2, 0.3]) ** -2.0
    units = np.array([max(galaxy.binning, start.radius / 3)] * 2 + [0.4] * 7)
    sky, clouds = np.zeros((bands, len(_STIFFNESS))), np.zeros(bands)
    sky[:, 0] = _typical(left.light, seen)
    for step in range(steps + 1):
        planes = box.planes(geometry, flux)
        model = np.einsum("bc,bcyx->byx", flux.astype(np.float32), planes[:, :2])
        if not step:
            cells = left.light + model
        residual = cells - model - (_WAVES.T @ sky.reshape(bands, 8, 8) @ _WAVES).astype(np.float32)
        light = model.clip(0) if flux.any() else residual.clip(0)
        outer = seen & (light[band] <= middle(light[band].ravel()[::5]))
        scatter = MAD_TO_SIGMA * _typical(np.abs(residual), outer)
        excess = (scatter**2 - _typical(noise, outer)).clip(0)
        variance = noise + excess[:, None, None]
        if flux.any() and (inner := seen[band] & brighter_half(model[band])).any():
            misfit = MAD_TO_SIGMA * middle(np.abs(residual[band][inner] / model[band][inner]))
            of_noise = middle(variance[band][inner] / model[band][inner] ** 2)
            roughness = float(np.sqrt(misfit**2 - min(of_noise, misfit**2)).clip(_LEAST_ROUGHNESS, 0.3))
        variance += (roughness * light) ** 2
        # What stands out at the very centre is no stray source, but a bulge that the model still lacks.
        outliers = residual**2 * (flux.any() & (light[band] < 0.5 * light[band].max()))
        trust = seen * (FREEDOM + 1) / (FREEDOM + outliers / variance)
        # Clouds finer than the sky's terms are noise, but noise that the cells of a block share.
        blocks = Cells.binned(residual, trust.astype(np.float32), _BLOCK)
        shared = (_BLOCK * MAD_TO_SIGMA * _typical(np.abs(blocks.light), outer[:, 2::_BLOCK, 2::_BLOCK])) ** 2
        weight = (trust / (variance + _CLUMPING * (shared - scatter**2).clip(0)[:, None, None])).astype(
            np.float32
        )
        clouds = np.maximum(clouds, 1e-3 * scatter**2 + 1e-30) if step else scatter**2 + 1e-30
        system = _without_sky(planes, residual, weight, sky, clouds)
        normal, gradient = np.zeros((_OWN + 2 * bands,) * 2), np.zeros(_OWN + 2 * bands)
        normal[:_OWN, :_OWN] = _PRIORS.T * precision @ _PRIORS
        gradient[:_OWN] = _PRIORS.T @ (precision * (mean - _PRIORS @ geometry))
        own = np.column_stack(
            [_OWN + np.arange(2 * bands).reshape(bands, 2), np.tile(np.arange(_OWN), (bands, 1))]
        )
        for rows, products in zip(own, system.products, strict=True):
            normal[rows[:, None], rows] += products[:-1, :-1]
            gradient[rows] += products[:-1, -1]
        change, covariance = _step(normal, gradient, flux.ravel(), units)
        moves = np.column_stack([-change[own], np.ones(bands)])
        sky = sky + (system.followed @ moves[..., None])[..., 0]
        clouds = (sky**2 @ _STIFFNESS) / system.measured
        geometry, flux = (
            _limited(geometry + change[:_OWN], galaxy.binning),
            (flux + change[_OWN:].reshape(bands, 2)).clip(0),
        )
        if (
            step
            and np.abs(change[:_OWN] / units).max() < _SETTLED
            and abs(change[_OWN:].sum()) < _SETTLED / 10 * flux.sum()
        ):
            break
    of_bands = [slice(at, at + 2) for at in range(_OWN, len(normal), 2)]
    of_profile = (
        np.hypot(_FLUX_ERROR, roughness / 10) * flux.sum(1),
        _OUTSKIRTS_ERROR * geometry[8] * flux[:, 1],
    )
    errors = np.sqrt(np.abs([covariance[at, at].sum() for at in of_bands]) + np.square(of_profile).sum(0))
    significance = np.sqrt(max(flux[band] @ normal[of_bands[band], of_bands[band]] @ flux[band], 0))
    galaxy = replace(
        galaxy,
        geometry=geometry + np.pad(galaxy.corner, (0, 7)),
        flux=flux,
        roughness=roughness,
        error=np.where(seen.any((1, 2)), errors, np.nan),
    )
    is_plain = seen * (roughness * light) ** 2 / variance  # where the galaxy's own form outweighs the noise
    return Fitted(
        galaxy,
        float(significance),
        float(misfit),
        (is_plain * residual).sum((1, 2))
        - (is_plain * (np.einsum("bc,bcyx->byx", change[own], planes))).sum((1, 2)),
    )


def brighter_half(light: Array) -> Array:
    """The pixels that hold the brighter half of the light."""
    ordered = np.sort(light, axis=None).clip(0)
    return (light >= ordered[np.searchsorted(total := ordered.cumsum(), total[-1] / 2)]) & (light > 0)


class _System(NamedTuple):
    """Each band's equations, once its sky may follow any change of the galaxy."""

    products: Array
    """Of the planes and the residual with each other."""
    followed: Array
    """The change of the sky that fits each of those."""
    measured: Array
    """How many of the clouds' terms the data, and not their prior, have set."""


def _without_sky(planes: Image, residual: Image, weight: Image, sky: Array, clouds: Array) -> _System:
    bands, terms = len(planes), len(_STIFFNESS)
    design = np.concatenate([planes, residual[:, None]], axis=1)
    weighted = design * weight[:, None]
    with_sky = (_WAVES @ weighted @ _WAVES.T).reshape(bands, -1, terms).swapaxes(1, 2).astype(float)
    of_sky = (
        (_PAIRS @ weight @ _PAIRS.T).reshape(bands, 8, 8, 8, 8).swapaxes(2, 3).reshape(bands, terms, terms)
    )
    prior = _STIFFNESS / clouds[:, None] + 1e-9 * weight.sum((1, 2))[:, None] + 1e-300
    with_sky[..., -1] -= prior * sky
    inverse = np.linalg.inv(of_sky + prior[..., None] * np.eye(terms))
    followed = inverse @ with_sky
    design, weighted = (each.reshape(bands, -1, CELLS**2) for each in (design, weighted))
    products = weighted @ design.swapaxes(1, 2) - with_sky.swapaxes(1, 2) @ followed
    return _System(products, followed, ((1 - prior * inverse.diagonal(0, 1, 2)) @ _IS_CLOUD).clip(0.5))


def _step(normal: Array, gradient: Array, flux: Array, units: Array) -> tuple[Array, Array]:
    """A step of at most one unit that leaves no flux negative, and the covariance."""
    scale = np.sqrt(np.abs(normal.diagonal()) + 1e-300)
    normal, gradient = normal / np.outer(scale, scale) + 1e-6 * np.eye(len(scale)), gradient / scale
    damping, held = np.append((units * scale[:_OWN]) ** -2, 0 * flux), np.zeros(len(scale))
    for _ in range(3):
        step = (
            np.linalg.solve(
                normal + np.diag(damping + held), gradient - held * scale * np.append(0 * units, flux)
            )
            / scale
        )
        is_dark, longest = (flux + step[_OWN:] < 0) & (held[_OWN:] == 0), np.abs(step[:_OWN] / units).max()
        if not is_dark.any() and longest <= 1:
            break
        held[_OWN:][is_dark], damping = 1e6, damping * (1 + 10 * (longest > 1) * longest**2)
    return step / max(longest, 1), np.linalg.inv(normal) / np.outer(scale, scale)


def _limited(geometry: Array, binning: int) -> Array:
    """The geometry within what the box can show."""
    geometry[:2] = geometry[:2].clip(CELLS * binning / 4, 3 * CELLS * binning / 4)
    shapes = geometry[2:8].reshape(2, 3)
    shapes[:, 1:] /= np.maximum(np.hypot(shapes[:, 1:2], shapes[:, 2:]) / 5, 1)
    shapes[:, 0] = shapes[:, 0].clip(-2, np.log(CELLS * binning / 5))
    geometry[8] = geometry[8].clip(0, 1)
    return geometry


def _typical(images: Image, where: Array) -> Array:
    """The median of some cells of each band, or 0."""
    return np.array(
        [middle(some) if (some := image[own]).size else 0.0 for image, own in zip(images, where, strict=True)]
    )
