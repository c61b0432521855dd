"""The fit of a large galaxy together with the sky, on binned pixels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..model.large_galaxy import CELLS, LargeGalaxy, Start
from .cells import Cells, brighter_half, cell_noise, typical
from .profile import BinnedBox
from .sky import Sky

_OWN = 10  # parameters of the geometry
_UNIT = np.eye(_OWN)
# The priors are of these sums of them. The bulge is about a quarter of the disc, and somewhat rounder.
_PRIORS = np.vstack([_UNIT[:6], _UNIT[6:] - _UNIT[2:6] * [[1], [0.7], [0.7], [0.4]]])
_ELLIPTICITIES, _FORMS = np.array([[3, 4], [7, 8]]), np.array([5, 9])
_HELD = 1e8  # the precision of a geometry that other images gave
_SIZE_BY_BAND = 0.2  # the scatter of ln r from one band to another
_SETTLED = 0.15  # of the longest step
_NOTHING = 36  # the χ² of a candidate's light
_LEAST_GAIN = 6  # of χ²: a step that gains less is well within the errors


class Fitted(NamedTuple):
    galaxy: LargeGalaxy
    significance: float
    """Its light over the error that noise and clouds would give a galaxy of that very shape."""
    peak: float
    """Of its brightest cell."""
    contrast: float
    """Its brightness at the half-light radius, over the scatter of the clouds around it."""
    cloudiness: float
    """That scatter over the noise of a cell."""
    misfit: float
    """The scatter of its brighter half about the profile, as a share of the light."""
    light: Image
    """The cells of its clearest band, less the sky."""
    excess: Array
    """In each band, the light that arms and bars add to the profile, which a robust fit leaves out."""


def first_guess(start: Start, bands: int) -> LargeGalaxy:
    return LargeGalaxy(start, _prior(start)[0], np.zeros((bands, 2)), 1, np.zeros(2, int))


def fit_cells(box: BinnedBox, left: Cells, galaxy: LargeGalaxy, most_steps: int) -> Fitted:
    """Take robust Gauss-Newton steps. `left` is what the galaxy, as it is given, leaves of its box."""
    local, bands, band = galaxy.moved(*-galaxy.corner), len(galaxy.flux), galaxy.band
    geometry, flux = local.geometry, local.flux
    mean, precision = _held_prior(local) if local.is_held else _prior(local.start)
    units = np.array([max(galaxy.binning, galaxy.start.radius / 3)] * 2 + [0.4] * (_OWN - 2))
    own = np.column_stack([_OWN + np.arange(2 * bands).reshape(bands, 2), np.tile(range(_OWN), (bands, 1))])
    sky = Sky.level(typical(left.light[:, ::2], left.weight[:, ::2] > 0), np.zeros(bands))
    roughness = galaxy.roughness
    for step in range(most_steps):
        planes = box.planes(geometry, flux)
        model = np.einsum("bc,bcyx->byx", flux.astype(np.float32), planes[:, :2])
        if not step:
            light = left.light + model
        residual = light - model - sky.light()
        noise = cell_noise(left, residual, model, roughness, band)
        sky, roughness = sky if step else replace(sky, strength=noise.scatter**2), noise.roughness
        equations = sky.equations(np.concatenate([planes, residual[:, None]], axis=1), noise.weight)
        normal, gradient = np.zeros((_OWN + 2 * bands,) * 2), np.zeros(_OWN + 2 * bands)
        normal[:_OWN, :_OWN], gradient[:_OWN] = precision, precision @ (mean - geometry)
        for rows, products in zip(own, equations.products, strict=True):
            normal[rows[:, None], rows] += products[:-1, :-1]
            gradient[rows] += products[:-1, -1]
        # A form that is at its limit, and would pass it, is held there.
        forms, is_rising = geometry[_FORMS], gradient[_FORMS] > 0
        held = _FORMS[((forms <= 0) & ~is_rising) | ((forms >= 1) & is_rising)]
        normal[held, held] *= 1e6
        units[_ELLIPTICITIES] = 0.4 * np.hypot(1, np.hypot(*geometry[_ELLIPTICITIES].T))[:, None]
        change, covariance = _step(normal, gradient, flux.ravel(), units)
        sky = sky.after(equations, change[own], 1e-3 * noise.scatter**2)
        geometry, flux = geometry + change[:_OWN], (flux + change[own[:, :2]]).clip(0)
        geometry = geometry if galaxy.is_held else _limited(geometry, galaxy.binning)
        is_settled = abs(change[_OWN:].sum()) < _SETTLED / 10 * flux.sum()
        is_settled &= np.abs(change[:_OWN] / units).max() < _SETTLED
        # From no light, the first step finds only the fluxes. Unless they are nothing, the second is rough.
        is_early = not galaxy.flux.any() and flux.ravel() @ normal[_OWN:, _OWN:] @ flux.ravel() > _NOTHING
        if step > is_early and (is_settled or change @ normal @ change < _LEAST_GAIN):
            break

    of_fluxes = own[:, :2, None], own[:, None, :2]
    local = replace(local, geometry=geometry, flux=flux, roughness=roughness)
    error = np.hypot(np.sqrt(np.abs(covariance[of_fluxes].sum((1, 2)))), _profile_error(local))
    error = np.hypot(error, (model * (left.weight == 0)).sum((1, 2)) * galaxy.binning**2 / 2)  # unseen light
    clouds = np.hypot(typical(np.abs(sky.light(only_clouds=True)), left.weight > 0), noise.clouds)[band]
    residual = light - model - np.einsum("bp,bpyx->byx", change[own], planes) - sky.light()
    return Fitted(
        galaxy=replace(local.moved(*galaxy.corner), error=np.where(left.weight.any((1, 2)), error, np.nan)),
        significance=float(np.sqrt(max(flux[band] @ normal[of_fluxes][band] @ flux[band], 0))),
        contrast=float(
            model[band].min(where=brighter_half(model[band]), initial=model[band].max()) / (clouds + 1e-30)
        ),
        cloudiness=float(clouds * np.sqrt(typical(left.weight, left.weight > 0)[band])),
        peak=float(model[band].max()),
        misfit=noise.misfit,
        light=(residual + model)[band],
        excess=(noise.is_plain * residual).sum((1, 2)) * galaxy.binning**2,
    )


def _profile_error(galaxy: LargeGalaxy) -> Array:
    """What arms and unseen outskirts do to each flux. The sky takes a tenth of a faint elliptical."""
    whole = galaxy.flux.sum(1)
    of_outskirts = np.interp(galaxy.bulge_flux / (whole + 1e-30), [0, 0.4, 0.6], [0.002, 0.005, 0.12])
    return np.hypot(galaxy.roughness / 10, of_outskirts) * whole


def _prior(start: Start) -> tuple[Array, Array]:
    """The mean of the geometry, and its precision matrix. A mask gives a galaxy's place and size well."""
    place, size = (max(0.7, start.radius / 10), 0.3) if start.is_listed else (3 * start.radius, 1)
    mean = np.array([start.x, start.y, np.log(start.radius), 0, 0, 0, np.log(0.25), 0, 0, 0.6])
    scatter = np.array([place, place, size, 0.8, 0.8, 0.15, 0.35, 0.3, 0.3, 0.3])
    return np.linalg.solve(_PRIORS, mean), _PRIORS.T / scatter**2 @ _PRIORS


def _held_prior(galaxy: LargeGalaxy) -> tuple[Array, Array]:
    """Other images gave its place and its shape. Only its sizes change with the band."""
    is_size = np.isin(np.arange(_OWN), (2, 6))
    mean = np.where(is_size, np.asarray(galaxy.held_geometry), galaxy.geometry)
    return mean, np.diag(np.where(is_size, _SIZE_BY_BAND**-2, _HELD))


def _step(normal: Array, gradient: Array, flux: Array, units: Array) -> tuple[Array, Array]:
    """A step of at most one unit that leaves no flux negative, and the covariance."""
    scale = np.sqrt(np.abs(normal.diagonal()) + 1e-100)
    normal, gradient = normal / np.outer(scale, scale) + 1e-6 * np.eye(len(scale)), gradient / scale
    damping, held = np.append((units * scale[:_OWN]) ** -2, 0 * flux), np.zeros(len(scale))
    to_dark = scale * np.append(0 * units, flux)
    for _ in range(3):
        step = np.linalg.solve(normal + np.diag(damping + held), gradient - held * to_dark) / scale
        is_dark, longest = (flux + step[_OWN:] < 0) & (held[_OWN:] == 0), np.abs(step[:_OWN] / units).max()
        if not is_dark.any() and longest <= 1:
            break
        held[_OWN:][is_dark], damping = 1e6, damping * (1 + 10 * (longest > 1) * longest**2)
    return step / max(longest, 1), np.linalg.inv(normal) / np.outer(scale, scale)


def _limited(geometry: Array, binning: int) -> Array:
    """The geometry within what the box can show."""
    geometry[:2] = geometry[:2].clip(CELLS * binning / 4, 3 * CELLS * binning / 4)
    shapes = geometry[2:].reshape(2, 4)
    shapes[:, 1:3] /= np.maximum(np.hypot(shapes[:, 1:2], shapes[:, 2:3]) / 10, 1)
    shapes[:, 0] = shapes[:, 0].clip(-2, np.log(CELLS * binning / 5))
    shapes[:, 3] = shapes[:, 3].clip(0, 1)
    return geometry
