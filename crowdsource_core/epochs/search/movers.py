"""The fit of one steady, moving source to the differences between the visits."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from crowdsource_core.arrays import Array, Image
from crowdsource_core.fit.kernels.interpolation import PHASES, locate

from .visits import Visits

_STEPS = 10
_WORTH_A_SECOND_FIT, _PRICE_OF_A_SOURCE = 20, 9  # χ²
_SETTLED = 1.0  # the Δχ² of a step, and as much more for each thousand that the source explains
_FLUX_UNCERTAINTY = (
    0.3  # of the light that lies on the track: all that tells a slow mover's flux from its speed
)
_PLACE_PRIORS = np.array([1, 1, 1, 1, 0.2])  # x, y, velocity and parallax, about where the fit starts


class Mover(NamedTuple):
    place: complex
    motion: Array
    flux: Array
    gain: float
    """The Δχ² that it explains."""
    unsteadiness: float
    """The χ² of its visits' fluxes, for each degree of freedom."""
    stands_alone: bool = False
    """Its track alone gives its flux, which is not that of the light that it lies on."""


class Stamps(NamedTuple):
    """Of one source in each visit: (bands, visits, side, side)."""

    psf: Image
    by_x: Image
    by_y: Image
    difference: Image
    weight: Image
    top: Array
    left: Array


def stamps_along(visits: Visits, places: Array) -> Stamps:
    """The stamps of a source along its track. A visit in which it is off the canvas has no weight."""
    table, (height, width) = visits.psf.core_table, visits.mean.shape[1:]
    side = table.shape[-1]
    x, y = places.real.clip(side / 2, width - side / 2 - 1), places.imag.clip(side / 2, height - side / 2 - 1)
    top, left, phase = locate(x, y, side)
    psf, by_x, by_y = table[:, phase].transpose(2, 0, 1, 3, 4)
    for slope, along in ((by_x, x), (by_y, y)):
        psf += slope * ((along * PHASES % 1 - 0.5) / PHASES).astype(np.float32)[:, None, None]
    difference, weight = (
        sliding_window_view(image, (side, side), (2, 3))[:, np.arange(len(places)), top, left]
        for image in (visits.difference, visits.weight)
    )
    return Stamps(psf, by_x, by_y, difference, weight * (x + 1j * y == places)[:, None, None], top, left)


def fit_mover(visits: Visits, static: Image, place: complex, motion: Array, *, move: bool = True) -> Mover:
    """Fit a mover, starting from a rough track. `static` is the full-depth image less its sky."""
    start = np.array([place.real, place.imag, *motion])
    stamps = stamps_along(visits, visits.dates.design @ start)
    light, noise = _light_on_track(visits, static, stamps)
    precision = (
        np.concatenate([np.hypot(_FLUX_UNCERTAINTY * light, noise), _PLACE_PRIORS * (move or 1e-9)]) ** -2.0
    )
    prior = np.concatenate([light, start])
    normal, gradient, _ = _normal_equations(visits, stamps, _by_flux(stamps))
    flux = (gradient / (np.diag(normal) + 1e-30)).clip(0)
    moving = np.concatenate([np.minimum(light, 2 * flux), start])
    best = None
    if move and flux @ normal @ light < light @ normal @ light / 2:
        # Far more light lies there than the track explains, so a brighter source may be moving slowly.
        at_rest = _static_source(visits, static, place)
        best = (
            slow if (slow := _descend(visits, at_rest, at_rest, precision)).gain > flux @ gradient else None
        )
    best = best or _descend(visits, moving, prior, precision)
    if not move or best.gain < _WORTH_A_SECOND_FIT:
        return best
    # In a crowd the light on a track may be mostly that of others, and then it tells nothing of the flux.
    precision[: len(flux)] = (light + 3 * flux + noise) ** -2.0
    free = np.concatenate([flux, start])
    alone = _descend(visits, free, free, precision, to_beat=best.gain)
    return alone._replace(stands_alone=True) if alone.gain > best.gain + _PRICE_OF_A_SOURCE else best


def _static_source(visits: Visits, static: Image, place: complex) -> Array:
    """The parameters of a source at rest on the nearest peak."""
    for _ in range(3):
        stamps = stamps_along(visits, np.array([place]))
        light = _under(stamps, static)
        flux = ((stamps.psf * light).sum((1, 2, 3)) / (stamps.psf**2).sum((1, 2, 3))).clip(0)
        scale = (flux * visits.gains.mean(1) ** 2)[:, None, None, None]
        dx, dy = (
            (scale * by * light).sum() / ((scale * flux[:, None, None, None] * by**2).sum() + 1e-30)
            for by in stamps[1:3]
        )
        place += complex(dx, dy) / max(np.hypot(dx, dy), 1)
    return np.array([*flux, place.real, place.imag, 0, 0, 0])


def _under(stamps: Stamps, image: Image) -> Image:
    return sliding_window_view(image, stamps.psf.shape[-2:], (1, 2))[:, stamps.top, stamps.left]


def _descend(visits: Visits, values: Array, prior: Array, precision: Array, to_beat: float = 0) -> Mover:
    """Take Gauss-Newton steps in a mover's fluxes, x, y and motion, while its gain may pass one `to_beat`."""
    levers, bands = visits.dates.design, len(visits.mean)
    for steps_left in range(_STEPS, -1, -1):
        flux, stamps = values[:bands], stamps_along(visits, levers @ values[bands:])
        normal, gradient, mean = _normal_equations(visits, stamps, _design(stamps, flux, levers))
        wanted = gradient - normal[:, :bands] @ flux + precision * (prior - values)
        step = np.linalg.solve(normal + np.diag(precision), wanted)
        gain = 2 * flux @ gradient[:bands] - flux @ normal[:bands, :bands] @ flux
        if (
            step @ wanted < _SETTLED * (1 + gain / 1000)
            or not steps_left
            or gain + 3 * step @ wanted < to_beat
        ):
            break
        values = values + step / max(np.abs(levers @ step[bands:]).max() / 0.7, 1)
        values[:bands] = values[:bands].clip(flux / 3)
    unsteadiness = _unsteadiness(stamps, np.tensordot(flux, mean[:bands], 1), flux)
    return Mover(complex(*values[bands : bands + 2]), values[-3:], flux, gain, unsteadiness)


def fluxes_of(stamps: Stamps, images: Image) -> tuple[Array, Array]:
    """The flux in each band and visit, and its weight."""
    weighted = stamps.psf * stamps.weight
    weight = (weighted * stamps.psf).sum((2, 3), dtype=float) + 1e-30
    return (weighted * images).sum((2, 3)) / weight, weight


def _light_on_track(visits: Visits, static: Image, stamps: Stamps) -> tuple[Array, Array]:
    """The median flux along a track, static light included, and the noise of one visit."""
    flux, weight = fluxes_of(stamps, stamps.difference + _under(stamps, static) + _under(stamps, visits.mean))
    seen = weight >= weight.max(1, keepdims=True) / 100
    return np.nanmedian(np.where(seen, flux, np.nan), axis=1).clip(0), weight.max(1) ** -0.5


def _by_flux(stamps: Stamps) -> Image:
    return np.eye(len(stamps.psf), dtype=np.float32)[:, :, None, None, None] * stamps.psf


def _design(stamps: Stamps, flux: Array, levers: Array) -> Image:
    """The derivatives of a mover's light, as (parameters, bands, visits, side, side)."""
    scaled = (levers.T[:, None] * flux[:, None]).astype(np.complex64)[..., None, None]
    return np.concatenate([_by_flux(stamps), scaled.real * stamps.by_x + scaled.imag * stamps.by_y])


def _normal_equations(visits: Visits, stamps: Stamps, design: Image) -> tuple[Array, Array, Image]:
    """A mover's normal equations with every static pixel free, and its design's mean over the visits."""
    side, top, left = design.shape[-1], stamps.top.min(), stamps.left.min()
    total = visits.total_weight[:, top : stamps.top.max() + side, left : stamps.left.max() + side]
    weighted, sums = design * stamps.weight, np.zeros((len(design), *total.shape), np.float32)
    for visit, (row, column) in enumerate(zip(stamps.top - top, stamps.left - left, strict=True)):
        sums[..., row : row + side, column : column + side] += weighted[:, :, visit]
    mean = sums / (total + np.float32(1e-30))
    weighted, plain, sums, means = (
        a.reshape(len(a), -1).astype(float) for a in (weighted, design, sums, mean)
    )
    normal = weighted @ plain.T - sums @ means.T
    return normal, weighted @ stamps.difference.ravel(), mean


def _unsteadiness(stamps: Stamps, streak: Image, flux: Array) -> float:
    side, top, left = stamps.psf.shape[-1], stamps.top - stamps.top.min(), stamps.left - stamps.left.min()
    model = (
        flux[:, None, None, None] * stamps.psf
        - sliding_window_view(streak, (side, side), (1, 2))[:, top, left]
    )
    power, excess = ((model * stamps.weight * a).sum((0, 2, 3)) for a in (model, stamps.difference - model))
    seen = power > 0
    return float(np.sum(excess[seen] ** 2 / power[seen]) / max(seen.sum() - 1, 1))
