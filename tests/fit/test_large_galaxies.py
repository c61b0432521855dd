"""A galaxy too large for a subregion is one row with all its light, wherever the image is cut."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

from crowdsource_core.fit import FitSettings, Observation, fit_image, force_photometry
from crowdsource_core.fit.large.profile import BinnedBox
from crowdsource_core.fit.model.sources import Sources
from crowdsource_core.fit.photometry import force_among, image_job, unsaturated_sources
from crowdsource_core.fit.regions.calibration import calibrate

SMALL = FitSettings(subregion_size=160)
DISTANCE = np.hypot(*(np.indices((320, 320)) - 160))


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


def clouds(rng):
    smooth = sum(scale * ndimage.gaussian_filter(rng.normal(size=(320, 320)), scale) for scale in (3, 8, 20))
    return 20 * np.exp(2.5 * smooth).astype(np.float32)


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
        *(
            force_among(
                image_job(observation, stars.psf, SMALL, False),
                Sources.at(*place, np.zeros((len(place[0]), 2))),
                each,
                1,
            )
            for each in (None, known)
        ),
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


@pytest.mark.parametrize(("radius", "index", "limit"), [(5, 1, 0.02), (7, 2, 0.05), (10, 4, 0.1)])
def test_a_smaller_galaxy_of_any_profile_gets_its_flux(field, radius, index, limit):
    stars = disc(field(), 160.3, 161.2, [4e5, 2e5], radius, index=index)
    row = central(fit_image(stars.observation(), stars.psf).columns, 160.3, 161.2)
    np.testing.assert_allclose(row["flux_model"], [4e5, 2e5], rtol=limit)
    assert row["p_extended"] == 1 and (row["bulge_fraction"] > 0.15).all() == (index > 1)


def test_a_red_bulge_leaves_the_whole_colour_right(field):
    stars = disc(disc(field(), 160, 160, [2.7e5, 1.5e5], 9), 160, 160, [3e4, 1.5e5], 2, index=2)
    row = central(fit_image(stars.observation(), stars.psf).columns, 160, 160)
    np.testing.assert_allclose(row["flux_model"], 3e5, rtol=0.04)
    np.testing.assert_allclose(row["bulge_fraction"], [0.1, 0.5], atol=0.07)


def test_a_star_beside_the_nucleus_keeps_its_own_flux(draw):
    stars = disc(draw([164.2], [160], [[3e4, 3e4]], (320, 320)), 160, 160, [1e5, 1e5], 6)
    columns = fit_image(stars.observation(), stars.psf).columns
    np.testing.assert_allclose(central(columns, 164.2, 160)["flux_model"], 3e4, rtol=0.03)
    np.testing.assert_allclose(central(columns, 160, 160)["flux_model"], 1e5, rtol=0.03)


def test_a_faint_disc_on_a_slope_does_not_go_into_the_sky(field):
    stars = disc(field(), 150, 170, [4e4, 4e4], 30, ratio=0.9)
    stars.image += 0.02 * np.arange(320, dtype=np.float32)
    columns = fit_image(stars.observation(), stars.psf).columns
    np.testing.assert_allclose(central(columns, 150, 170)["flux_model"], 4e4, rtol=0.1)


@pytest.mark.parametrize(("side", "overflows"), [(110, True), (320, False)])
def test_a_galaxy_that_overflows_the_image_is_marked(field, side, overflows):
    stars, first = disc(field(), 160, 160, [2e6, 2e6], 35), 160 - side // 2
    image = stars.image[:, first : first + side, first : first + side]
    row = central(fit_image(Observation(image, np.ones_like(image)), stars.psf).columns, side // 2, side // 2)
    assert row["extended"] and (row["overflows"] == overflows).all()


def test_a_mask_finds_a_galaxy_among_clouds_and_its_error_allows_for_them(field):
    stars = disc(field(), 160, 160, [3e4, 3e4], 7)
    stars.image += clouds(np.random.default_rng(7))
    mask = np.hypot(*(np.indices((320, 320)) - 160)) < 18
    row = central(fit_image(stars.observation(no_deblend=mask), stars.psf).columns, 160, 160)
    assert (abs(row["flux_model"] - 3e4) < 3 * row["dflux_model"]).all()
    assert (row["dflux_model"] > 0.02 * 3e4).all() and (row["dflux_model"] < 0.4 * 3e4).all()


def test_the_kernel_gives_the_derivatives_of_the_binned_light(draw):
    box, flux = BinnedBox.of(draw([], [], np.empty((0, 2))).psf, 3), np.array([[3.0, 1], [2, 2]])
    geometry = np.array([70.3, 73.1, 2.3, 0.3, -0.2, 0.1, 1.0, 0.1, 0.2, 0.6])

    def light(step):
        return np.einsum("bc,bcyx->byx", flux, box.planes(geometry + step, flux)[:, :2])

    for step, derivative in zip(
        0.02 * np.eye(10), box.planes(geometry, flux)[:, 2:].swapaxes(0, 1), strict=True
    ):
        plain = (light(step) - light(-step)) / 0.04
        np.testing.assert_allclose(derivative, plain, atol=0.01 * np.abs(plain).max())


@pytest.mark.parametrize(("x", "radius", "ratio"), [(160, 15, 0.08), (160, 35, 0.1), (20, 20, 0.1)])
def test_a_thin_disc_is_one_row_with_its_flux(field, x, radius, ratio):
    stars = disc(field(), x, 160, [3e5, 3e5], radius, ratio=ratio, angle=30 * (x > 20))
    columns = fit_image(stars.observation(), stars.psf).columns
    np.testing.assert_allclose(central(columns, x, 160)["flux_model"], 3e5, rtol=0.04)
    assert len(columns["x"]) <= len(stars.x) + 2


def test_a_companion_on_the_disc_keeps_its_row(field):
    stars = disc(disc(field(), 160, 160, [1e6, 1e6], 30, ratio=0.9), 185, 160, [1e5, 1e5], 4)
    columns = fit_image(stars.observation(), stars.psf).columns
    np.testing.assert_allclose(central(columns, 185, 160)["flux_model"], 1e5, rtol=0.05)
    assert (central(columns, 160, 160)["bulge_fraction"] < 0.1).all()


@pytest.mark.parametrize("is_saturated", [False, True])
def test_a_listed_galaxy_with_no_data_at_its_centre_keeps_a_row(field, is_saturated):
    stars = disc(disc(field(), 160, 160, [3e5, 3e5], 14), 160, 160, [1e5, 1e5], 2, index=2)
    weight = np.ones_like(stars.image) * (DISTANCE > 4)
    observation = stars.observation(
        weight=weight, no_deblend=DISTANCE < 35, saturated=is_saturated & (DISTANCE <= 4)
    )
    row = central(fit_image(observation, stars.psf).columns, 160, 160)
    assert row["extended"] and (row["qf"] < 0.5).all()  # which flags it
    np.testing.assert_allclose(row["flux_model"], 4e5, rtol=0.4 if is_saturated else 0.2)


def test_a_band_with_no_data_there_has_no_flux(field):
    stars = disc(field(), 160, 160, [6e5, 3e5], 25)
    weight = np.ones_like(stars.image) * [[[1]], [[0]]]
    flux = central(fit_image(stars.observation(weight=weight), stars.psf).columns, 160, 160)["flux_model"]
    assert flux[0] == pytest.approx(6e5, rel=0.03) and np.isnan(flux[1])


@pytest.mark.parametrize("seed", [*range(5), 11, 13])
def test_clouds_and_clusters_are_no_galaxies(field, seed):
    rng, cloudy = np.random.default_rng(seed), field()
    cloudy.image += clouds(rng)
    points, cluster = np.zeros((320, 320)), field()
    places = (160 + 12 * rng.standard_t(4, (2, 600))).clip(10, 310).astype(int)
    np.add.at(points, tuple(places), 100 * (1 + rng.pareto(1, 600)))
    cluster.image += [signal.fftconvolve(points, psf, "same") for psf in cluster.psf]
    for stars in (cloudy, cluster):
        assert not calibrate(stars.observation(), stars.psf, FitSettings()).large.galaxies


@pytest.fixture
def sparse(scatter):
    return scatter(shape=(320, 320), spacing=50, fluxes=(100, 5000))


def with_bulge(stars, x, y, flux, radius, **shape):
    disc(stars, x, y, 0.85 * np.array(flux), radius, **shape)
    return disc(stars, x, y, 0.15 * np.array(flux), radius / 5, ratio=0.9, index=2)


@pytest.mark.slow
@pytest.mark.parametrize("apart", [28, 45])
def test_two_of_like_size_that_blend_each_get_their_own_flux(sparse, apart):
    with_bulge(with_bulge(sparse, 140, 160, [6e5, 6e5], 18), 140 + apart, 165, [4e5, 4e5], 15, angle=100)
    columns = fit_image(sparse.observation(), sparse.psf).columns
    np.testing.assert_allclose(central(columns, 140, 160)["flux_model"], 6e5, rtol=0.05)
    np.testing.assert_allclose(central(columns, 140 + apart, 165)["flux_model"], 4e5, rtol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("is_hidden", [False, True])
def test_one_that_only_the_shallower_band_shows_gets_its_flux(sparse, is_hidden):
    with_bulge(sparse, 160, 160, [1e6 if is_hidden else 0, 1e6], 24)
    weight = np.array([(DISTANCE > 70) | (not is_hidden), np.full(DISTANCE.shape, 0.5)], np.float32)
    row = central(fit_image(sparse.observation(weight=weight), sparse.psf).columns, 160, 160)
    assert row["flux_model"][1] == pytest.approx(1e6, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("hole", [3, 15])
def test_a_hole_that_passes_for_a_saturated_core_leaves_the_other_band_its_flux(sparse, hole):
    disc(sparse, 160, 160, [2e5, 2e5], 15)
    weight = np.array([DISTANCE >= 0, hole < DISTANCE], np.float32)
    observation = sparse.observation(weight=weight, saturated=hole >= DISTANCE)
    row = central(fit_image(observation, sparse.psf).columns, 160, 160)
    assert row["flux_model"][0] == pytest.approx(2e5, rel=0.03)


@pytest.mark.slow
def test_a_disc_with_a_dark_lane_is_one_row_with_its_light_and_a_flag(sparse):
    stars = sparse.image.copy()
    light = disc(sparse, 160, 160, [3e5, 3e5], 25, ratio=0.2, angle=90).image - stars
    lane = signal.convolve(np.arange(320) == 160, 0.8 * np.exp(-(np.arange(-9, 10) ** 2) / 18), "same")
    sparse.image -= light * lane[:, None].astype(np.float32)
    row = central(fit_image(sparse.observation(), sparse.psf).columns, 160, 160)
    np.testing.assert_allclose(row["flux_model"], (sparse.image - stars).sum((1, 2)), rtol=0.15)
    assert row["poorly_fitted"].all()


@pytest.mark.slow
def test_a_forced_position_a_pixel_off_the_centre_gets_the_whole_flux(sparse):
    disc(sparse, 160, 160, [2e5, 2e5], 8)
    forced = force_photometry(sparse.observation(), sparse.psf, [161.1], [160])
    np.testing.assert_allclose(forced.columns["flux_model"], 2e5, rtol=0.04)
