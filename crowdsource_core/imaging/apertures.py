"""Fluxes in circular apertures, with the models of the neighbours taken away."""

import numpy as np
from scipy import special

from crowdsource_core.arrays import Array, Columns, Image
from crowdsource_core.fit import FitResult
from crowdsource_core.fit.kernels.simd import kernel
from crowdsource_core.fit.large.profile import add_light
from crowdsource_core.fit.model.psf import Psf, radii
from crowdsource_core.fit.model.shapes import sources_of
from crowdsource_core.fit.model.sources import Sources

from .bootstrap import Bootstrap
from .pixels.background import scatter

_FREQUENCIES, _ANGLES = 1000, 6
_BATCH = 500  # galaxies
_BLANKS = 400  # apertures at random, whose scatter shows the noise that the pixels share


def measure_apertures(fitted: FitResult, learnt: Bootstrap, sizes: Array) -> Columns:
    """`flux_aperture` and its error, as (sources, bands, radii), for radii in the fit's pixels.

    The sum is that of the residual, plus the share of the source's own model that the aperture holds. So the
    model stands in for any pixel with no data.
    """
    assert fitted.model is not None and fitted.sky is not None and fitted.defects is not None
    assert fitted.psf is not None
    columns, seen = fitted.columns, learnt.observation
    x, y, is_used = columns["x"], columns["y"], (seen.weight > 0) & ~fitted.defects
    residual = np.where(is_used, seen.image - fitted.model - fitted.sky, np.float32(0))
    variance = np.divide(1, seen.weight, out=np.zeros_like(residual), where=is_used)
    own = np.nan_to_num(columns["flux_model"]) * columns["is_drawn"][:, None]
    psf, sources = fitted.psf.mean(0), sources_of(columns, own)
    light = own[..., None] * np.stack([_enclosed(sources, stamp, sizes) for stamp in psf], axis=1)
    mean_psf = Psf(psf)  # it keeps its spectra from one galaxy to the next
    for galaxy in fitted.galaxies:
        is_own = np.isfinite(columns["bulge_fraction"]).any(1) & (galaxy.distance(x, y) < 0.5)
        add_light(alone := np.zeros_like(residual), galaxy, mean_psf)
        light[is_own] = aperture_sums(alone, x[is_own], y[is_own], sizes)

    blank_y, blank_x = np.random.default_rng(0).uniform(0, seen.shape, (_BLANKS, 2)).T.copy()
    noise = np.sqrt(aperture_sums(variance, blank_x, blank_y, sizes))
    pulls = aperture_sums(residual, blank_x, blank_y, sizes) / np.where(noise > 0, noise, np.nan)
    growth = np.apply_along_axis(scatter, 0, pulls).clip(1)
    unseen = (
        own[..., None] * (1 - np.nan_to_num(columns["qf"])).clip(0, 1)[..., None]
    )  # the model is a guess there
    error = np.sqrt(growth**2 * aperture_sums(variance, x, y, sizes) + (0.1 * unseen) ** 2)
    blank = 0 * columns["flux"][..., None]
    return {
        "flux_aperture": light + aperture_sums(residual, x, y, sizes) + blank,
        "dflux_aperture": error + blank,
    }


def _enclosed(sources: Sources, psf: Image, sizes: Array) -> Array:
    """The share of each source's flux within each radius, as (sources, radii)."""
    centre = np.array([float(len(psf) // 2)])
    shares = np.tile(
        aperture_sums(np.ascontiguousarray(psf[None]), centre, centre, sizes)[0, 0], (len(sources), 1)
    )
    # By Parseval's theorem, a galaxy's is an integral over its spectrum, the PSF's and the aperture's.
    edges = np.pi * np.linspace(0, 1, _FREQUENCIES + 1) ** 2
    k, rings = (edges[1:] + edges[:-1]) / 2, np.rint(4 * radii(len(psf) // 2)).astype(int).ravel()
    of_psf = special.j0(np.outer(k, np.arange(rings.max() + 1) / 4)) @ np.bincount(rings, psf.ravel())
    weights = (
        (of_psf * np.diff(edges) * np.sinc(k / (2 * np.pi)))[:, None] * sizes * special.j1(np.outer(k, sizes))
    )
    turn = np.cos(np.pi * (np.arange(_ANGLES) + 0.5) / _ANGLES)
    galaxies = np.flatnonzero(sources.extended)
    for rows in np.split(galaxies, range(_BATCH, len(galaxies), _BATCH)):
        size, e1, e2, index = sources.shape[rows, :4].T[..., None, None]
        moment = (
            np.exp(2 * size - index) / 2 * (np.sqrt(1 + e1**2 + e2**2) + np.hypot(e1, e2) * turn[:, None])
        )
        shares[rows] = ((1 + moment * k**2) ** -np.exp(index)).mean(1) @ weights
    return shares


@kernel
def aperture_sums(images: Image, x: Array, y: Array, sizes: Array) -> Array:
    """The sums in circles, as (places, bands, radii). A pixel on the rim counts by about its share."""
    sums = np.zeros((len(x), len(images), len(sizes)))
    for i, k in np.ndindex(len(x), len(sizes)):
        # A ramp across the rim would add π/12 to the area.
        radius, reach = np.sqrt(max(sizes[k] ** 2 - 1 / 12, 0)), sizes[k] + 1
        for row in range(max(int(y[i] - reach), 0), min(int(y[i] + reach) + 1, images.shape[1])):
            for column in range(max(int(x[i] - reach), 0), min(int(x[i] + reach) + 1, images.shape[2])):
                share = min(radius + 0.5 - np.sqrt((column - x[i]) ** 2 + (row - y[i]) ** 2), 1)
                for band in range(len(images) if share > 0 else 0):
                    sums[i, band, k] += share * images[band, row, column]
    return sums
