import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from crowdsource_core.errors import InputError
from crowdsource_core.fit import FitSettings, Observation, fit_image, force_photometry
from crowdsource_core.fit.regions.stitching import stitch_rows
from crowdsource_core.fit.regions.subregions import plan_subregions

PAPER = FitSettings.preset("paper")


def fit(stars, settings=None, **masks):
    return fit_image(stars.observation(**masks), stars.psf, settings).columns


@pytest.mark.parametrize(
    ("bands", "sigma", "settings"),
    [
        (1, 1.1, None),
        (2, 1.1, None),
        (3, 1.1, None),
        (2, 2.2, None),
        (2, 1.1, PAPER),
        (2, 1.1, FitSettings(sky_terms=2)),
    ],
)
def test_every_star_is_found_once_with_honest_errors(scatter, bands, sigma, settings):
    shape = round(200 * sigma / 1.1), round(220 * sigma / 1.1)  # as many stars, whatever their width
    stars = scatter(bands, shape, spacing=int(12 * sigma), fluxes=(200, 5000), sigmas=[sigma] * 3)
    stars.image += np.linspace(20, 21, shape[1], dtype=np.float32)
    found = fit(stars, settings)
    rows, _ = stars.nearest_rows(found)
    assert len(found["x"]) == len(set(rows)) == len(stars.x)
    for pull in (
        (found["flux"][rows] - stars.flux) / found["dflux_total"][rows],
        (found["x"][rows] - stars.x) / found["dx_total"][rows],
        (found["y"][rows] - stars.y) / found["dy_total"][rows],
    ):
        assert pull.std() == pytest.approx(1, abs=0.25)
        assert pull.mean() == pytest.approx(0, abs=0.7)
    assert np.median(found["sky"]) == pytest.approx(20.5, abs=0.3)


def test_a_source_too_faint_for_either_band_is_found_in_both(scatter):
    stars = scatter(2, (200, 200), spacing=16, fluxes=(16, 17), sigmas=[1.1, 1.1])
    single = fit_image(Observation(stars.image[:1], np.ones((1, 200, 200))), stars.psf[:1], PAPER).columns
    assert len(fit(stars, PAPER)["x"]) > 2 * len(single["x"]) > 0


def test_a_source_in_the_noisier_band_alone_needs_its_colour(draw):
    stars = draw([30], [30], [[0, 50]])
    stars.image[0] /= 4
    weight = np.array([16, 1])[:, None, None] * np.ones_like(stars.image)
    assert len(fit(stars, PAPER, weight=weight)["x"]) == 0
    assert len(fit(stars, FitSettings.preset("paper", band_weights=(0, 1)), weight=weight)["x"]) == 1
    assert len(fit(stars, weight=weight)["x"]) == 1


def test_a_lower_blend_threshold_finds_a_faint_close_companion(scatter, draw):
    field = scatter(2, (128, 128), spacing=6, fluxes=(300, 3000))
    clear = np.hypot(field.x - 64, field.y - 64) > 8
    x, y = np.r_[64, 66.2, field.x[clear]], np.r_[64, 64.3, field.y[clear]]
    stars = draw(x, y, np.r_[[[5000, 5000], [300, 300]], field.flux[clear]], (128, 128))
    found = fit(stars)
    rows, distance = stars.nearest_rows(found)
    assert distance[1] < 0.3
    assert found["flux"][rows[1]] == pytest.approx(300, rel=0.2)
    assert found["dflux_total"][rows[1], 0] > 1.5 * found["dflux"][rows[1], 0]
    assert stars.nearest_rows(fit(stars, PAPER))[1][1] > 1.5


def test_a_wrong_psf_is_refined(scatter):
    stars = scatter(1, (160, 160), spacing=14, fluxes=(2000, 20000), sigmas=[1.17])
    stars.psf = scatter(1).psf

    def bias(**settings):
        found = fit(stars, FitSettings(**settings))
        return abs(np.median(found["flux"][stars.nearest_rows(found)[0]] / stars.flux) - 1)

    assert bias() < 0.005 < 0.01 < bias(refine_psf=False)


@pytest.mark.parametrize("settings", [None, PAPER])
def test_a_large_galaxy_is_not_deblended_where_masked(draw, settings):
    stars = draw([32], [32], [[30000]], sigmas=[3.0])
    stars.psf = draw([0], [0], [[1]]).psf
    assert len(fit(stars, settings, no_deblend=np.ones((64, 64), bool))["x"]) == 1
    assert len(fit(stars, PAPER)["x"]) > 3


def test_only_sharp_peaks_pass_where_asked(draw):
    stars = draw([16], [16], [[300]])
    stars.image += draw([45], [45], [[1500]], sigmas=[3.5], noise=0).image
    assert len(fit(stars, PAPER)["x"]) > 1
    found = fit(stars, FitSettings.preset("paper", threshold=10), sharp_only=np.ones((64, 64), bool))
    assert found["x"] == pytest.approx([16], abs=0.1)


@pytest.mark.parametrize("x", [32.3, 62.4])
def test_a_saturated_star_is_one_row_fitted_from_its_wings(draw, x):
    stars = draw([x], [30.8], [[2e5, 1e5]], sigmas=[1.4, 1.5])
    rows, columns = np.mgrid[:64, :64]
    hole = np.hypot(columns - x, rows - 30.8) < 4.5
    stars.image[:, hole] = np.nan
    found = fit(stars, weight=np.ones_like(stars.image) * ~hole, saturated=hole)
    assert found["x"] == pytest.approx([x], abs=0.1)
    np.testing.assert_allclose(found["flux"], stars.flux, rtol=0.05)
    np.testing.assert_allclose(found["snr_joint"], np.linalg.norm(found["flux"] / found["dflux"]), rtol=1e-5)
    assert (found["dflux_total"] > 0.02 * found["flux"]).all()


def test_a_saturated_star_gives_its_flux_to_the_nearest_forced_position_only(draw):
    stars = draw([32, 44], [30, 30], [[2e5], [500]], sigmas=[1.4])
    hole = np.hypot(*np.ogrid[-30:34, -32:32]) < 6
    observation = stars.observation(weight=np.ones_like(stars.image) * ~hole, saturated=hole)
    flux = force_photometry(observation, stars.psf, [33.5, 32, 44], [31, 30, 30]).columns["flux"][:, 0]
    np.testing.assert_allclose(flux, [np.nan, 2e5, 500], rtol=0.08)
    assert force_photometry(observation, stars.psf, [44], [30]).columns["flux"] == pytest.approx(
        500, rel=0.08
    )


def test_a_defect_in_one_band_leaves_the_source_to_the_other(draw):
    stars = draw([32], [30], [[300, 300]])
    hole = np.hypot(*np.ogrid[-30:34, -34:30]) <= 3
    found = fit(stars, weight=np.array([~hole, np.ones_like(hole)]), saturated=hole)
    assert found["x"] == pytest.approx([32], abs=0.1)
    assert found["flux"][:, 1] == pytest.approx([300], rel=0.05)


def test_a_hole_without_wings_is_no_star(draw):
    stars, hole = draw([], [], np.empty((0, 2))), np.zeros((64, 64), bool)
    hole[30:37, 30:37] = True
    assert len(fit(stars, weight=np.ones_like(stars.image) * ~hole, saturated=hole)["x"]) == 0


@pytest.mark.parametrize("band", [0, 1])
def test_a_band_without_weight_gives_nan_and_leaves_the_other(scatter, band):
    stars = scatter()
    found = fit(stars, weight=np.eye(2)[band, :, None, None] * np.ones_like(stars.image))
    rows, _ = stars.nearest_rows(found)
    assert np.isnan(found["flux"][:, 1 - band]).all()
    assert np.std((found["x"][rows] - stars.x) / found["dx_total"][rows]) == pytest.approx(1, abs=0.4)
    np.testing.assert_allclose(found["flux"][rows, band], stars.flux[:, band], rtol=0.01, atol=20)


def test_a_star_in_one_bands_hole_has_no_flux_there(draw):
    stars = draw([32], [32], [[3000, 3000]])
    weight = np.ones_like(stars.image)
    weight[0, 27:38, 27:38] = 0
    found = fit(stars, weight=weight)
    np.testing.assert_allclose(found["flux"], [[np.nan, 3000]], rtol=0.01)


def test_subregions_give_each_star_once_and_threads_change_nothing(scatter):
    stars = scatter(2, (200, 270), spacing=9)
    settings = FitSettings(subregion_size=64)
    one, two = (
        fit_image(stars.observation(), stars.psf, settings, threads=n, keep_images=True) for n in (1, 2)
    )
    np.testing.assert_equal(one.columns, two.columns)
    distance = np.hypot(stars.x[:, None] - one.columns["x"], stars.y[:, None] - one.columns["y"])
    assert ((distance < 0.7).sum(1) == 1).all()
    assert len(one.columns["x"]) <= len(stars.x) + 2  # noise gives one star in 1,000 a faint companion
    assert stars.nearest_rows(one.columns)[1].max() < 0.4
    assert (stars.image - one.model - one.sky).std() == pytest.approx(1, abs=0.06)


def test_a_source_on_a_seam_is_kept_once_whichever_side_its_two_fits_fall():
    def part(x, depth):
        return {"x": np.array(x), "y": np.array([0.0, 5, 10]), "depth": np.array(depth)}

    left, right = part([9.49, 9.51, 9.7], [0.01, -0.01, -0.2]), part([9.52, 9.48, 12], [0.02, -0.02, 2.5])
    assert stitch_rows([left, right])["x"].tolist() == [9.52, 9.51, 12]


@given(st.integers(1, 700), st.integers(1, 700), st.integers(64, 300))
def test_primary_parts_cover_an_image_once(height, width, size):
    cover = np.zeros((height, width), int)
    for subregion in plan_subregions((height, width), FitSettings(subregion_size=size)):
        cover[subregion.primary] += 1
    assert (cover == 1).all()


@pytest.mark.parametrize("settings", [FitSettings(subregion_size=64), PAPER])
def test_forced_photometry_keeps_positions_and_order_and_measures_nothing_as_zero(scatter, settings):
    stars = scatter(2, (140, 140), spacing=9)
    x, y = np.r_[stars.x[::-1], 139.4], np.r_[stars.y[::-1], -0.5]
    found = force_photometry(stars.observation(), stars.psf, x, y, settings).columns
    np.testing.assert_array_equal(np.c_[found["x"], found["y"]], np.c_[x, y])
    pull = (found["flux"] - np.r_[stars.flux[::-1], [[0, 0]]]) / found["dflux"]
    assert np.abs(pull).max() < 5
    assert pull.std() == pytest.approx(1, abs=0.2)


@given(
    st.integers(0, 999),
    st.integers(1, 70),
    st.integers(1, 70),
    st.sampled_from([0, 0.1, 0.9, 1]),
    st.booleans(),
)
def test_any_image_gives_rows_on_it_and_no_warning(seed, height, width, spoilt, paper):
    rng = np.random.default_rng(seed)
    image = rng.standard_cauchy((2, height, width)) * rng.choice([0, 1, 1e3])
    weight = rng.uniform(0.1, 1, image.shape)
    for array, values in ((image, [np.nan, np.inf, 0]), (weight, [0, -1, np.nan])):
        bad = rng.random(image.shape) < spoilt
        array[bad] = rng.choice(values, bad.sum())
    offsets = np.mgrid[-5:6, -5:6]
    psf = np.tile(np.exp(-(offsets**2).sum(0) / 2.5) / 7.85, (2, 1, 1))
    observation = Observation(image, weight, saturated=rng.random((height, width)) < spoilt / 50)
    found = fit_image(observation, psf, FitSettings.preset("paper", max_passes=2) if paper else None).columns
    assert ((found["x"] >= -0.5) & (found["x"] <= width - 0.5)).all()
    assert ((found["y"] >= -0.5) & (found["y"] <= height - 0.5)).all()
    assert {len(values) for values in found.values()} == {len(found["x"])}


ONES = np.ones((2, 9, 9))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Observation(ONES[0], ONES[0]), "bands, rows, columns"),
        (lambda: Observation(ONES, ONES[:1]), "weight has the shape"),
        (lambda: Observation(ONES, ONES, saturated=ONES), "saturated has the shape"),
        (lambda: Observation(ONES, 1e26 * ONES), "rescale"),
        (lambda: fit_image(Observation(ONES, ONES), ONES[:, 1:, 1:]), "odd, square"),
        (lambda: fit_image(Observation(ONES, ONES), 0 * ONES), "with light"),
        (lambda: fit_image(Observation(ONES, ONES), np.ones((2, 19, 19))), "bin the image"),
        (
            lambda: fit_image(Observation(ONES, ONES), ONES, FitSettings(band_weights=[1])),
            "number of bands, 2",
        ),
        (lambda: force_photometry(Observation(ONES, ONES), ONES, [1, np.nan], [1, 1]), "position 1"),
        (lambda: FitSettings(threshold=float("nan")), "threshold must be a number"),
        (lambda: FitSettings(max_passes=2.5), "max_passes must be a whole number"),
        (lambda: FitSettings(band_weights=(0, 0)), "not all 0"),
        (lambda: FitSettings(colours=[1, 0]), "each of colours"),
        (lambda: FitSettings(adaptive="no"), "true or false"),
        (lambda: FitSettings.preset("fast"), "unknown preset"),
        (lambda: FitSettings.preset(treshold=4), "unknown fit setting 'treshold'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("saturated", [False, True])
@pytest.mark.parametrize("outside", [1.0, 3.5, 9.0])
def test_a_bright_star_just_outside_a_subregion_leaves_nothing_in_it(draw, saturated, outside):
    """The left subregion ends at x = 107.5, and the star's halo reaches its primary part."""
    stars = draw([107.5 + outside, 92], [50.3, 30], [[3e6, 3e6], [300, 300]], (100, 200), sigmas=(1.6, 1.6))
    hole = saturated & (stars.image[0] > 2e4)
    observation = stars.observation(weight=~hole / (1 + 0.02 * stars.image.clip(0)), saturated=hole)
    found = fit_image(observation, stars.psf, FitSettings(subregion_size=100, subregion_overlap=8)).columns
    assert found["flux"][:, 0] == pytest.approx([300, 3e6], rel=0.08)
