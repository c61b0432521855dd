"""Adds a kind of source, fits one, and prints the result. Kinds must be known before the first fit."""

import json

import numpy as np
from scipy import signal

from crowdsource_core.fit import FitSettings, Observation
from crowdsource_core.fit.kernels.simd import borrowing
from crowdsource_core.fit.model.data import MARGIN
from crowdsource_core.fit.model.kinds import Kind, Prior, add_kind
from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.model.scene import Scene
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.photometry import force_among, image_job
from crowdsource_core.fit.steps.shapes.choice import reshaped, select_shapes


@borrowing
def nucleated_spectrum(shape, grid, factors):
    share = shape[4]
    for row, column in np.ndindex(grid.shape[1:]):
        square = np.exp(2 * shape[0]) * (grid[3, row, column] + grid[4, row, column])
        blob = np.exp(-square / 2)
        factors[0, row, column] = value = share + (1 - share) * blob
        if len(factors) > 1:
            factors[1:, row, column] = 0
            factors[1, row, column] = value * grid[1, row, column]
            factors[2, row, column] = value * grid[2, row, column]
            factors[3, row, column] = -(1 - share) * square * blob
            factors[7, row, column] = 1 - blob


class Nucleated(Kind):
    """A round Gaussian with a point at its centre. It has more parameters than any kind of ours."""

    parameters = "ln σ", "e₁", "e₂", "spare", "share of the nucleus"
    spectrum = staticmethod(nucleated_spectrum)

    def priors(self, psf_width, box, size_precision):
        return [Prior(0, -1, np.log(box / 6)), *[Prior(1, 0, 0)] * 3, Prior(0, 0, 1)]

    def half_light_radius(self, shape):
        return np.sqrt(2 * np.log(2 * (1 - shape[:, 4])))


def gaussian(sigma, x, y, side):
    rows, columns = np.indices((side, side))
    return np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


kind, psf = add_kind(Nucleated()), gaussian(1.2, 15, 15, 31)[None].astype(np.float32)
light = 0.3 * gaussian(1.2, 40.3, 39.6, 80) + 0.7 * signal.fftconvolve(
    gaussian(2.5, 40.3, 39.6, 80), psf[0], "same"
)
image = 20_000 * light + 3000 * gaussian(1.2, 15, 60, 80) + np.random.default_rng(0).normal(size=(1, 80, 80))
observation = Observation(image, np.ones_like(image))

guess = Sources.at([40], [40], [[15_000]]).shaped(kind, np.array([[np.log(2), 0, 0, 0, 0.1]]))
scene = Scene.empty(observation, Psf(psf), FitSettings()).having(guess.moved(MARGIN, MARGIN))
for _ in range(2):
    scene = scene.having(reshaped(scene, select_shapes(scene, 1, thorough=True)))
fitted = scene.model.sources.moved(-MARGIN, -MARGIN)
given = Sources.at(np.array([40.3, 15]), np.array([39.6, 60]), np.zeros((2, 1)))
forced = force_among(image_job(observation, psf, FitSettings(), False), given, fitted, 1)
found = {
    "is_toy": (fitted.kind == kind).tolist(),
    "place": [fitted.x[0], fitted.y[0]],
    "sigma": np.exp(fitted.shape[0, 0]),
    "share": fitted.shape[0, 4],
    "flux": forced.columns["flux_model"][:, 0].tolist(),
    "radius": forced.columns["radius"].tolist(),
}
print(json.dumps(found))
