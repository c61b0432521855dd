"""Defects and misfit: each kernel beside a plain twin."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from crowdsource_core.fit.kernels.mesh import Mesh
from crowdsource_core.fit.model import defects
from crowdsource_core.fit.model.psf import Psf
from crowdsource_core.fit.steps.bright_sources import light_weighted_steps


def plain_defects(image, sharpest):
    """For unit weights."""

    def shifted(step):
        return np.roll(image, -np.asarray(step), (0, 1))

    def sides(step):
        return (shifted(step) + shifted(-np.asarray(step))) / 2

    ring = np.sort([shifted(step) for step in defects._RING], axis=0)
    lowest, mean, highest = ring[0], ring[:-1].mean(0), ring[-1]
    sky = np.minimum(mean, lowest + defects._LOWEST_OF_RING)
    floor, hot = sky - defects._UNEVEN * (mean - sky), False
    for step, most in zip(defects._STEPS, sharpest, strict=True):
        excess = image - floor - most * (np.maximum(sides(step), sky) - floor)
        hot |= excess > defects._HOT * np.sqrt(1 + most**2 / 2 + (most - 1) ** 2 / 4)
    cold = lowest - image > defects._COLD + defects._PIT * (highest - lowest - 3).clip(0)
    suspect = np.maximum(abs(image - sides((0, 2))), abs(image - sides((2, 0)))) > defects._COLD
    return (suspect & np.where(image < lowest, cold, hot))[3:-3, 3:-3]


def test_defects_are_those_of_the_plain_rule(scatter):
    stars, rng = scatter(bands=1, spacing=12), np.random.default_rng(0)
    stars.image += (rng.random(stars.image.shape) < 0.01) * rng.normal(0, 80, stars.image.shape)
    psf = Psf(stars.psf)
    found = defects.find_defects(stars.image, np.ones_like(stars.image), psf)[0, 3:-3, 3:-3]
    assert found.sum() > 20
    np.testing.assert_array_equal(found, plain_defects(stars.image[0], defects._sharpest(psf.centre[0])))


def test_no_star_is_a_defect_even_if_sharper_than_the_psf(scatter):
    stars = scatter(bands=1, spacing=6, fluxes=(100, 1e6), sigmas=(0.95,))
    psf = Psf(scatter(bands=1).psf)
    assert not defects.find_defects(stars.image, np.ones_like(stars.image), psf).any()


def test_light_weighted_steps_are_weighted_least_squares(draw):
    stars = draw([30], [28], [[5000]])
    light, residual = stars.image[0], np.random.default_rng(1).normal(size=(64, 64)).astype(np.float32)
    weight = (ndimage.uniform_filter(residual, 2) < 0.5).astype(np.float32)
    (step,) = light_weighted_steps(residual, light, weight, stars.psf[0], stars.x, stars.y, stars.flux[0], 4)
    box, star = np.s_[24:33, 26:35], stars.psf[0, 16:25, 16:25]
    trust = weight[box] / (50 * star.max() + np.maximum(light[box], 5000 * star))
    np.testing.assert_allclose(
        step, np.sum(trust * star * residual[box]) / np.sum(trust * star**2), rtol=1e-3
    )


@given(st.floats(0, 10), st.integers(0, 99))
def test_one_wild_pixel_does_not_spoil_the_sky(power, seed):
    image = np.random.default_rng(seed).normal(size=(32, 32)).astype(np.float32)
    image[3, 4] = 10**power
    mesh = Mesh.over(image.shape, np.s_[0:32, 0:32], 32)
    assert abs(mesh.medians(image, np.ones_like(image))[0, 0] - np.median(image)) < 0.15
