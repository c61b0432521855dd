"""Small fields drawn from a formula, so that they share no code with the fit."""

from dataclasses import dataclass

import numpy as np
import pytest

from crowdsource_core.fit import FitSettings, Observation
from crowdsource_core.fit.model.data import MARGIN
from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.model.scene import Scene
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.steps.wings import draw_wings


def profile(dx, dy, sigma):
    """A Gaussian core with a tenth of the light in a halo."""
    square = dx**2 + dy**2
    parts = ((0.9, sigma), (0.1, 2.5 * sigma))
    return sum(share * np.exp(-square / (2 * s**2)) / (2 * np.pi * s**2) for share, s in parts)


@dataclass
class Stars:
    x: np.ndarray
    y: np.ndarray
    flux: np.ndarray
    image: np.ndarray
    psf: np.ndarray

    def observation(self, **masks):
        return Observation(self.image, masks.pop("weight", np.ones_like(self.image)), **masks)

    def scene(self, weight=None, **settings):
        """A scene that holds the true sources."""
        masks = {} if weight is None else {"weight": weight}
        scene = Scene.empty(self.observation(**masks), Psf(self.psf), FitSettings(**settings))
        scene = scene.having(Sources.at(self.x + MARGIN, self.y + MARGIN, self.flux))
        return scene.having(draw_wings(scene))

    def nearest_rows(self, columns):
        """For each star, the nearest row of a fit and its distance."""
        distance = np.hypot(self.x[:, None] - columns["x"], self.y[:, None] - columns["y"])
        return distance.argmin(1), distance.min(1)


@pytest.fixture
def draw():
    def draw(x, y, flux, shape=(64, 64), sigmas=(1.1, 1.2, 1.3), noise=1.0, seed=0):
        x, y, flux = np.array(x, float), np.array(y, float), np.array(flux, float)
        rows, columns = np.mgrid[: shape[0], : shape[1]]
        offsets = np.mgrid[-20:21, -20:21]
        sigmas = sigmas[: flux.shape[1]]
        image = noise * np.random.default_rng(seed).normal(size=(len(sigmas), *shape))
        for band, sigma in enumerate(sigmas):
            for star in range(len(x)):
                image[band] += flux[star, band] * profile(columns - x[star], rows - y[star], sigma)
        psf = np.array([profile(*offsets, sigma) for sigma in sigmas], np.float32)
        return Stars(x, y, flux, image.astype(np.float32), psf)

    return draw


@pytest.fixture
def scatter(draw):
    """Stars on a jittered grid, `spacing` pixels apart."""

    def scatter(bands=2, shape=(96, 96), spacing=8, seed=0, fluxes=(100, 5000), **options):
        rng = np.random.default_rng(seed)
        y, x = np.mgrid[
            spacing : shape[0] - spacing // 2 : spacing, spacing : shape[1] - spacing // 2 : spacing
        ].reshape(2, -1)
        x, y = (along + rng.uniform(-spacing / 4, spacing / 4, along.size) for along in (x, y))
        flux = np.exp(rng.uniform(*np.log(fluxes), (x.size, 1))) * rng.uniform(0.7, 1.3, (x.size, bands))
        return draw(x, y, flux, shape, seed=seed, **options)

    return scatter
