"""Saturated cores that a pipeline has filled in with smooth lumps, as SDSS does."""

import numpy as np
from scipy import ndimage, signal

from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.regions.filled_cores import filled_cores

CEILING, SIDE = 5000, 81
PIXELS = np.arange(SIDE) - SIDE // 2 + 1j * (np.arange(SIDE)[:, None] - SIDE // 2)


def star(offset):
    return np.exp(-(abs(offset) ** 2) / 2.4) + 0.06 * (1 + abs(offset) ** 2 / 4) ** -1.6


def core_of(light, rng):
    image, stamp = (light + rng.normal(size=light.shape)).astype("f4"), star(PIXELS).astype("f4")
    bright = np.array(np.nonzero(image > 200))
    return PIXELS[*filled_cores(image, bright, 0.0, Psf(stamp[None] / stamp.sum()), CEILING)]


def test_a_lopsided_fill_is_found_at_the_centre_of_its_wings():
    rng = np.random.default_rng(0)
    for _ in range(20):
        offset, angle = PIXELS - complex(*rng.random(2)), np.exp(2j * np.pi * rng.random(2))
        light = np.minimum(rng.uniform(2, 6) * CEILING * star(offset), 500)
        light += 900 * star(offset - 2 * angle[0]) + 400 * star(offset - 8 * angle[1])
        core = core_of(ndimage.gaussian_filter(light, 0.4), rng)
        assert len(core) > 12
        assert abs(core.mean() - (PIXELS - offset)[0, 0]) < 1


def test_bright_compact_galaxies_are_no_filled_cores():
    rng, mistaken = np.random.default_rng(1), 0
    for index in rng.choice([1, 2, 4], 100):
        turned = (PIXELS - complex(*rng.random(2))) * np.exp(2j * np.pi * rng.random())
        distance = np.hypot(turned.real, turned.imag / rng.uniform(0.4, 1)) / rng.uniform(1, 6)
        light = signal.convolve(np.exp(-(2 * index - 1 / 3) * distance ** (1 / index)), star(PIXELS), "same")
        mistaken += core_of(light * rng.uniform(400, 2400) / light.max(), rng).size > 0
    assert mistaken <= 1
