"""The last flux of the sources whose error would be the model's: bright stars, and large galaxies.

A whitened fit rests on the finest detail of the PSF, which is the least sure. A sum of the star's pixels does
not, but is noisier. The stars themselves show at what flux the second becomes the better.
"""

from dataclasses import replace

import numpy as np

from crowdsource_core.arrays import Array, Image

from ..kernels.boxes import cut_boxes
from ..kernels.interpolation import resample
from ..kernels.simd import kernel
from ..model.data import MARGIN
from ..model.galaxies import corners, drawn_boxes, stamps_at
from ..model.scene import Scene
from ..model.shapes import is_large
from ..model.sources import Sources
from .psf.locus import FREEDOM

_APERTURE = 3.5  # PSF sigmas
_FAINT = 0.01  # of the peak: where the sum begins to leave pixels out
_LEAST_SNR = 10
_FEWEST, _MOST = 8, 500  # stars that compare the two fluxes


def refit_bright_sources(scene: Scene) -> Sources:
    sources, psf = scene.model.sources, scene.model.psf
    steps, radius = np.zeros_like(sources.flux), min(int(np.ceil(_APERTURE * psf.width)), MARGIN - 4)
    variance = np.where(sources.extended[:, None], sources.variance, 0)
    snr = sources.flux.T * np.sqrt(sources.values_in(scene.noise.weighting.flux_weight))
    for band, stamp in enumerate(np.ascontiguousarray(psf.centre)):
        rows = np.flatnonzero((snr[band] > _LEAST_SNR) & sources.is_point)
        if len(rows) < _FEWEST:
            continue
        rows = rows[np.argsort(-sources.flux[rows, band])]
        images = scene.residual[band], scene.cores[band] + scene.model.wings[band], scene.data.weight[band]
        x, y, flux, step = sources.x[rows], sources.y[rows], sources.flux[rows, band], np.zeros(len(rows))
        sample = np.unique(np.geomspace(1, len(rows), _MOST).astype(int) - 1)
        step[sample] = light_weighted_steps(*images, stamp, x[sample], y[sample], flux[sample], radius)
        turn, noise = _turning_flux(flux[sample], step[sample])
        share = flux**2 / (flux**2 + turn**2) * (flux > turn / 10)  # fainter stars would take under 1%
        rest = np.setdiff1d(np.flatnonzero(share), sample)
        step[rest] = light_weighted_steps(*images, stamp, x[rest], y[rest], flux[rest], radius)
        if len(usual := step[sample][flux[sample] < turn]) >= _FEWEST:
            step -= np.median(usual)  # the light of undetected neighbours, which a sum takes in
        steps[rows, band], variance[rows, band] = step * share, noise * share**2
    for row in np.flatnonzero(is_large(sources, psf)):
        steps[row] = _galaxy_step(scene, sources[np.array([row])])
    return replace(sources.moved(0, 0, steps), variance=variance)


def _galaxy_step(scene: Scene, galaxy: Sources) -> Array:
    """The change of flux that gives a large galaxy the light of its pixels, which no smooth profile fits."""
    psf, size = scene.model.psf, int(drawn_boxes(galaxy, scene.model.psf)[0])
    corner = corners(galaxy, size)
    unit = stamps_at(replace(galaxy, flux=np.ones_like(galaxy.flux)), psf.spectra(size), *corner)[0].clip(0)
    residual, light, weight = (
        cut_boxes(a, *corner, size)[0] for a in (scene.residual, scene.cores, scene.data.weight)
    )
    own = unit * galaxy.flux[0, :, None, None].clip(0)
    floor = np.maximum(_FAINT * own.max((1, 2)), _LEAST_SNR * scene.data.sigma)[:, None, None]
    share = (weight > 0) * unit / (floor + np.maximum(light, own))
    return (share * residual).sum((1, 2)) / ((share * unit).sum((1, 2)) + 1e-30)


def _turning_flux(flux: Array, difference: Array) -> tuple[float, float]:
    """Where the part of the differences that grows with the flux equals the rest; and the rest's variance."""
    twiddles = np.geomspace(flux.min() / 3, 30 * flux.max(), 30)
    shape = 1 + (flux / twiddles[:, None]) ** 2
    squares = difference**2 / shape + 1e-30
    variance = np.median(squares, axis=1, keepdims=True) / 0.55  # the median of Student's squares
    cost = (np.log(variance * shape) + (FREEDOM + 1) * np.log1p(squares / variance / FREEDOM)).sum(1)
    likelihood = np.exp((cost.min() - cost) / 2)
    turn, noise = np.exp(np.average(np.log([twiddles, variance[:, 0]]), axis=1, weights=likelihood))
    return float(turn), float(noise)


@kernel
def light_weighted_steps(
    residual: Image,
    light: Image,
    weight: Image,
    psf: Image,
    x: Array,
    y: Array,
    flux: Array,
    radius: int,
) -> Array:
    """The change of each flux, if a pixel's variance goes as its light."""
    steps, side = np.empty(len(x)), 2 * radius + 1
    for i in range(len(x)):
        top, left = round(y[i]) - radius, round(x[i]) - radius
        star = resample(psf, len(psf) // 2 + left - x[i], len(psf) // 2 + top - y[i], side, side)
        floor, gradient, total = _FAINT * flux[i] * star.max(), 0.0, 1e-300
        for row in range(side):
            for column in range(side):
                if weight[top + row, left + column] > 0:
                    own = max(star[row, column], 0)  # interpolation leaves negative ripples
                    share = own / (floor + max(light[top + row, left + column], flux[i] * own))
                    gradient += share * residual[top + row, left + column]
                    total += share * star[row, column]
        steps[i] = gradient / total
    return steps
