"""Light that no kind of source describes may give rows, but they are flagged or their errors cover them."""

import numpy as np
import pytest
from scipy import ndimage, signal

from crowdsource_core.fit import fit_image
from crowdsource_core.fit.measure import ridges

PIXELS = np.arange(200) + 1j * np.arange(200)[:, None]


@pytest.fixture
def stars(scatter):
    return scatter(bands=1, shape=PIXELS.shape, spacing=24, fluxes=(2000, 20000))


def sure_strangers(stars, light):
    """The share of the stars that stay sure, and the number of other rows that are."""
    stars.image[0] += signal.convolve(light, stars.psf[0], "same")
    columns = fit_image(stars.observation(), stars.psf).columns
    is_sure = ((columns["flux"] > 5 * columns["dflux_total"]) & ~columns["poorly_fitted"])[:, 0]
    is_sure &= (columns["fracflux"][:, 0] > 0.5) & (columns["qf"][:, 0] > 0.9)
    rows, _ = stars.nearest_rows(columns)
    return is_sure[rows].mean(), np.delete(is_sure, rows).sum()


@pytest.mark.parametrize(("length", "curvature"), [(30, 1e-4), (60, 1e-4), (160, 4e-3)])
def test_a_short_or_curved_trail_makes_few_sure_rows(stars, length, curvature):
    turned = (PIXELS - 100 - 108j) * np.exp(-0.5j)
    across = turned.imag - curvature * turned.real**2 / 2
    share, strangers = sure_strangers(
        stars, 15 * np.exp(-(across**2) / 0.5) * (abs(turned.real) < length / 2)
    )
    assert share > 0.95 and strangers <= 3  # at its ends, and beside the stars on it


def test_the_knots_of_bright_clouds_make_few_sure_rows(scatter):
    frequency, found = np.hypot(*np.meshgrid(*[np.fft.fftfreq(200)] * 2)).clip(1 / 200), []
    for seed in range(4):
        noise = np.random.default_rng(seed).normal(size=PIXELS.shape)
        clouds = np.fft.ifft2(np.fft.fft2(noise) * frequency**-1.8).real
        stars = scatter(bands=1, shape=PIXELS.shape, spacing=24, fluxes=(2000, 20000), seed=seed)
        found.append(sure_strangers(stars, 30 * np.exp(clouds / clouds.std())))
    share, strangers = np.mean(found, 0)
    assert share > 0.9 and strangers < 4  # of about 40 rows


def test_chance_seldom_makes_a_ridge_of_a_crowd(draw):
    rng = np.random.default_rng(0)
    crowd = draw(*rng.uniform(0, 128, (2, 600)), 30 / rng.random((600, 1)), (128, 128))
    assert fit_image(crowd.observation(), crowd.psf).columns["poorly_fitted"].mean() < 0.01


def test_a_small_galaxy_that_the_edge_cuts_overflows(draw):
    stars = draw([], [], np.empty((0, 1)), PIXELS.shape)
    for centre in (100 + 100j, 100 + 2.5j):
        stars.image[0] += signal.convolve(60 * np.exp(-abs(PIXELS - centre) / 1.3), stars.psf[0], "same")
    columns = fit_image(stars.observation(), stars.psf).columns
    assert columns["extended"].all()
    assert columns["overflows"][np.argsort(columns["y"]), 0].tolist() == [True, False]


def test_the_ridges_are_sampled_as_means_over_two_pixels():
    image, place = np.random.default_rng(0).random((9, 9)), 4.3 + 3.6j
    corners = place + np.array([-1 - 1j, 1 - 1j, 1j - 1, 1 + 1j]) / 2
    plain = ndimage.map_coordinates(image, [corners.imag, corners.real], order=1).mean()
    assert ridges._smoothed(image, place) == pytest.approx(plain)
