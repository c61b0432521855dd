"""Trails and spikes are taken from the pixels, so they make no rows and leave the stars on them right."""

import numpy as np
import pytest

from crowdsource_core.fit import FitSettings, fit_image
from crowdsource_core.fit.large import radon
from crowdsource_core.fit.regions.calibration import calibrate

SMALL = FitSettings(subregion_size=128)


@pytest.fixture
def stars(scatter):
    return scatter(shape=(256, 256), spacing=24, fluxes=(300, 5000))


def turned(x, y, degrees):
    rows, columns = np.indices((256, 256))
    return (columns - x + 1j * (rows - y)) * np.exp(-1j * np.radians(degrees))


def assert_only_the_stars_are_found(stars):
    columns = fit_image(stars.observation(), stars.psf, SMALL).columns
    rows, apart = stars.nearest_rows(columns)
    others = np.delete(columns["flux"] / columns["dflux_total"], rows, 0)
    assert apart.max() < 0.5 and (others > 5).any(1).sum() <= 2
    assert np.abs(columns["flux"][rows] / stars.flux - 1).max() < 0.12


@pytest.mark.parametrize(("degrees", "height"), [(0, 10), (27, 3), (45, 100), (90, 10), (155, 10)])
def test_a_trail_in_one_band_makes_no_rows(stars, degrees, height):
    stars.image[0] += height * np.exp(-(turned(120, 131.3, degrees).imag ** 2) / 2.6)
    assert_only_the_stars_are_found(stars)


def test_spikes_that_the_psf_lacks_make_no_rows(stars, draw):
    stars.image += draw([133], [131], [[5e5, 5e5]], (256, 256), noise=0).image
    stars.x, stars.y, stars.flux = np.r_[stars.x, 133], np.r_[stars.y, 131], np.r_[stars.flux, [[5e5, 5e5]]]
    for place in (turned(133, 131, 30), turned(133, 131, 120)):
        stars.image += 60 * np.exp(-(place.imag**2) / 2.6) / (1 + place.real**2 / 150)
    assert_only_the_stars_are_found(stars)


def test_a_grid_of_stars_and_a_disc_seen_edge_on_are_no_streaks(stars):
    place = turned(128, 133, 20)
    stars.image += 30 * np.exp(-np.abs(place.real) / 12 - place.imag**2 / 4)
    assert not calibrate(stars.observation(), stars.psf, SMALL).large.streaks


@pytest.mark.parametrize(("spacing", "flux"), [(6, 1e3), (12, 1e4)])
def test_a_row_of_stars_is_no_streak(draw, spacing, flux):
    x = np.arange(30, 230, spacing)
    assert_only_the_stars_are_found(draw(x, 0 * x + 128, np.full((len(x), 2), flux), (256, 256)))


def test_the_line_sums_follow_straight_lines():
    image, sums = np.random.default_rng(0).random((32, 128), np.float32), np.zeros((2, 32, 128), np.float32)
    sums[0] = image
    lines = sums[radon._line_sums(sums)]
    np.testing.assert_allclose(lines[0, :60], image.sum(0)[:60], rtol=1e-5)
    np.testing.assert_allclose(lines[31, :60], [image.trace(column) for column in range(60)], rtol=1e-5)
