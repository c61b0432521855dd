"""A galaxy too large for a subregion is one row with all its light, wherever the image is cut."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from crowdsource_core.fit import FitSettings, Observation, fit_image, force_photometry
from crowdsource_core.fit.photometry import force_among, unsaturated_sources
from crowdsource_core.fit.regions.calibration import calibrate

SMALL = FitSettings(subregion_size=160)


def disc(stars, x, y, flux, radius, ratio=0.6, angle=30, index=1):
    """Adds a Sérsic profile. The angle runs from +y towards −x."""
    rows, columns = np.mgrid[-200:520, -200:520]
    turned = (columns - x + 1j * (rows - y)) * np.exp(-1j * np.radians(angle + 90))
    light = np.exp(
        -(2 * index - 0.322) * (np.hypot(turned.real, turned.imag / ratio) / radius) ** (1 / index)
    )
    for image, psf, amount in zip(stars.image, stars.psf, flux, strict=True):
        image += amount * signal.fftconvolve(light / light.sum(), psf, "same")[200:520, 200:520]
    return stars


@pytest.fixture
def field(scatter):
    return lambda: scatter(shape=(320, 320), spacing=36, fluxes=(100, 5000))


def central(columns, x, y):
    (row,) = np.flatnonzero(np.hypot(columns["x"] - x, columns["y"] - y) < 2)
    return {name: values[row] for name, values in columns.items()}


@pytest.mark.parametrize("radius", [14, 35])
def test_a_disc_on_a_corner_of_four_subregions_is_one_row_and_its_stars_keep_theirs(field, radius):
    stars = disc(field(), 159.6, 160.2, [6e5, 3e5], radius)
    result = fit_image(stars.observation(), stars.psf, SMALL, keep_images=True)
    row = central(result.columns, 159.6, 160.2)
    assert row["extended"] and not row["on_galaxy"]
    np.testing.assert_allclose(row["flux_model"], [6e5, 3e5], rtol=0.03)
    assert (row["radius"], row["axis_ratio"], row["position_angle"]) == pytest.approx(
        (radius, 0.6, 30), rel=0.07
    )
    assert len(result.columns["x"]) <= len(stars.x) + 2
    rows, apart = stars.nearest_rows(result.columns)
    found = apart < 1
    pulls = (result.columns["flux"][rows] - stars.flux) / result.columns["dflux_total"][rows]
    assert found.mean() > 0.95 and np.abs(pulls[found]).max() < 5
    assert np.abs(result.sky).max() < 0.005 * result.model[0, 160, 160]


@settings(max_examples=5, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 70), st.integers(0, 70), st.integers(250, 320))
def test_cropping_the_image_leaves_the_flux(field, left, top, stop):
    stars = disc(disc(field(), 160, 160, [5e5, 5e5], 22), 160, 160, [1e5, 2e5], 4, index=2)
    image = stars.image[:, top:stop, left:stop]
    row = central(
        fit_image(Observation(image, np.ones_like(image)), stars.psf, SMALL).columns, 160 - left, 160 - top
    )
    np.testing.assert_allclose(row["flux_model"], [6e5, 7e5], rtol=0.03)


def test_two_that_overlap_each_get_their_own_flux(field):
    stars = disc(disc(field(), 125, 150, [8e5, 8e5], 20), 200, 170, [4e5, 2e5], 15, angle=120)
    columns = fit_image(stars.observation(), stars.psf, SMALL).columns
    np.testing.assert_allclose(central(columns, 125, 150)["flux_model"], [8e5, 8e5], rtol=0.06)
    np.testing.assert_allclose(central(columns, 200, 170)["flux_model"], [4e5, 2e5], rtol=0.06)


def test_a_forced_fit_gives_the_same_flux_however_it_learns_of_the_neighbours(field):
    stars = disc(field(), 150, 170, [6e5, 3e5], 25)
    observation, place = stars.observation(), (np.array([150.2]), np.array([170.0]))
    blind = fit_image(observation, stars.psf, SMALL)
    known = unsaturated_sources(blind, np.zeros(len(blind.columns["x"]), bool))
    for forced in (
        force_photometry(observation, stars.psf, *place, SMALL),
        *(force_among(observation, stars.psf, *place, SMALL, each, 1) for each in (None, known)),
    ):
        row, expected = central(forced.columns, 150, 170), central(blind.columns, 150, 170)
        np.testing.assert_allclose(row["flux_model"], [6e5, 3e5], rtol=0.03)
        np.testing.assert_allclose(row["flux"], expected["flux"], rtol=0.1)


def test_a_knot_is_marked_and_a_bright_star_in_front_is_not(draw):
    stars = disc(
        draw([175, 140], [150, 165], [[4000, 4000], [3e4, 3e4]], (320, 320)), 160, 160, [1e6, 1e6], 25
    )
    columns = fit_image(stars.observation(), stars.psf).columns
    assert central(columns, 175, 150)["on_galaxy"] and not central(columns, 140, 165)["on_galaxy"]


def test_a_band_with_no_data_there_has_no_flux(field):
    stars = disc(field(), 160, 160, [6e5, 3e5], 25)
    weight = np.ones_like(stars.image) * [[[1]], [[0]]]
    flux = central(fit_image(stars.observation(weight=weight), stars.psf).columns, 160, 160)["flux_model"]
    assert flux[0] == pytest.approx(6e5, rel=0.03) and np.isnan(flux[1])


@pytest.mark.parametrize("seed", range(5))
def test_clouds_and_clusters_are_no_galaxies(field, seed):
    rng, cloudy = np.random.default_rng(seed), field()
    clouds = sum(scale * ndimage.gaussian_filter(rng.normal(size=(320, 320)), scale) for scale in (3, 8, 20))
    cloudy.image += 20 * np.exp(2.5 * clouds).astype(np.float32)
    points, cluster = np.zeros((320, 320)), field()
    places = (160 + 12 * rng.standard_t(4, (2, 600))).clip(10, 310).astype(int)
    np.add.at(points, tuple(places), 100 * (1 + rng.pareto(1, 600)))
    cluster.image += [signal.fftconvolve(points, psf, "same") for psf in cluster.psf]
    for stars in (cloudy, cluster):
        assert not calibrate(stars.observation(), stars.psf, FitSettings()).large.galaxies
