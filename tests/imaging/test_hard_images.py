"""Images that break photometry codes. The `fit` fixture itself checks that no NaN goes unflagged."""

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, example, given, settings
from hypothesis import strategies as st
from scipy import ndimage

import flows
from crowdsource_core.errors import InputWarning
from crowdsource_core.imaging import fit_images

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*no star is bright enough")]


@pytest.fixture(params=["blind", "told"])
def known(request, field):
    return {"sigma": 1.0, "psf": field().psf()} if request.param == "told" else {}


@pytest.mark.parametrize("kind", ["noise", "zeros", "constant", "counts"])
def test_no_sources(fit, known, kind):
    rng = np.random.default_rng(2)
    image = {
        "noise": rng.normal(size=(90, 120)),
        "zeros": np.zeros((90, 120)),
        "constant": np.full((90, 120), 7.0),
    }
    assert len(fit(image.get(kind, rng.poisson(1.0, (90, 120)).astype("i2")), **known)) == 0


@pytest.mark.parametrize("weight", [0, np.nan, -1, np.inf])
def test_no_weight_anywhere(field, fit, weight):
    image = field().image
    with pytest.warns(InputWarning, match="no pixel has both"):
        assert len(fit(image, invvar=np.full_like(image, weight))) == 0


@pytest.mark.parametrize("blank", [0, 1])
def test_a_band_without_coverage_leaves_the_other(field, fit, known, blank):
    stars = field()
    images = [stars.image, stars.image]
    images[blank] = np.full_like(stars.image, np.nan)
    with pytest.warns(InputWarning, match="no pixel has both"):
        table = fit(*images, **known)
    stars.assert_measured(table, f"b{2 - blank}")
    assert flows.has_flag(table, "NO_DATA", f"b{1 + blank}").all()


def test_scattered_nan_pixels(field, fit, known):
    stars = field()
    stars.image[np.random.default_rng(1).random(stars.image.shape) < 0.08] = np.nan
    stars.image[np.rint(stars.y[::3]).astype(int), np.rint(stars.x[::3]).astype(int)] = np.nan
    table = fit(stars.image, **known)
    stars.assert_measured(table)
    assert len(table) == len(stars.x)


@pytest.mark.parametrize(
    ("flux", "how"), [(2e4, "nan"), (1e5, "nan"), (2e6, "nan"), (3e5, "clipped"), (3e5, "level")]
)
def test_a_bright_star_without_its_core_is_one_row(field, fit, known, flux, how):
    stars = field().plus(60.3, 40.4, flux)
    stars.image[stars.image > 1500] = np.nan if how == "nan" else 1500
    if how == "level":
        stars.image[stars.image == 1500] += np.arange(np.sum(stars.image == 1500))
    table = fit(stars.image, saturation=1500 if how == "level" else None, **known)
    stars.assert_measured(table, tolerance=0.05)
    row, *others = stars.strangers(table)[np.argsort(-stars.strangers(table)["flux_b1"])]
    if flux > 1e6 and not known:  # the other stars are too faint to show the wings that are all it has
        assert np.hypot(row["x"] - 60.3, row["y"] - 40.4) < 1.5
        assert flows.has_flag(table, "SATURATED")[row["id"]]
        return
    assert not others
    assert np.hypot(row["x"] - 60.3, row["y"] - 40.4) < 0.3
    assert row["flux_b1"] == pytest.approx(flux, rel=0.1 if known else 0.35)
    assert not flows.is_clean(stars.strangers(table)).any()


@pytest.mark.parametrize("error", [0, np.nan, -1, np.inf])
def test_unusable_errors_mask_their_pixels(field, fit, error):
    stars = field()
    bad = np.random.default_rng(1).random(stars.image.shape) < 0.03
    table = fit(np.where(bad, 1e6, stars.image), sigma=np.where(bad, error, 1))
    stars.assert_measured(table)
    assert len(table) == len(stars.x)


@pytest.mark.parametrize("marked_by", ["weight", "nan", "zero"])
def test_ragged_edges_and_islands(field, fit, marked_by):
    stars, rng = field(), np.random.default_rng(4)
    rows, columns = np.indices(stars.image.shape)
    seen = (columns > 20 + rng.integers(8, size=(100, 1))) & (rows < 75 + 8 * np.sin(columns / 5))
    if marked_by != "zero":
        seen |= rng.random(seen.shape) < 0.01
        seen[90:92, 10:12] = True
    if marked_by == "weight":
        table = fit(np.where(seen, stars.image, -3e4), invvar=1.0 * seen)
    else:
        table = fit(np.where(seen, stars.image, np.nan if marked_by == "nan" else 0))
    stars.assert_measured(table, among=(stars.x > 35) & (stars.y < 60))
    strangers = stars.strangers(table)
    assert len(strangers) <= 4
    assert not flows.is_clean(strangers).any()


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (3, 2), (9, 7), (15, 15)])
@pytest.mark.parametrize("seed", range(4))
def test_an_image_smaller_than_the_psf(field, fit, known, shape, seed):
    rows, columns = np.indices(shape)
    x, y = shape[1] // 2, shape[0] // 2
    image = 2000 * field().profile(columns - x, rows - y) + np.random.default_rng(seed).normal(size=shape)
    table = fit(image, **known)
    table.sort("flux_b1", reverse=True)
    if known or min(shape) < 15:
        assert len(table) <= 1
    else:  # the star's wings cannot be told from the sky, and the PSF that is built from it leaves specks
        assert (table["flux_b1"][1:] < 40).all()
        assert not flows.is_clean(table[1:]).any()
    if min(shape) > 3:
        assert np.hypot(table["x"][0] - x, table["y"][0] - y) < 0.1
        assert table["flux_b1"][0] == pytest.approx(2000, rel=0.15 if known else 0.3)


@pytest.mark.parametrize("x", [0.3, -0.4, -1.5, -3, -5])
def test_a_bright_source_on_or_off_the_edge(field, fit, known, x):
    stars = field().plus(x, 40.2, 1e5)
    table = fit(stars.image, **known)
    stars.assert_measured(table)
    strangers = stars.strangers(table)
    assert (table["x"] >= -0.5).all()
    if x > -0.5:
        assert strangers["flux_b1"].max() == pytest.approx(1e5, rel=0.05)
    # The fit follows a star for two pixels beyond the edge. One farther off leaves rows on the edge.
    assert len(strangers) == (x > -0.5) if x > -2.5 else (strangers["x"] < 1).all()
    assert not flows.is_clean(strangers).any()


@pytest.mark.parametrize("apart", [0.5, 2, 6])
def test_opposite_fluxes_as_in_a_difference_image(field, fit, known, apart):
    stars = field().plus(60, 40, 2e4).plus(60 + apart, 40.2, -2e4)
    table = fit(stars.image, **known)
    stars.assert_measured(table)
    assert (table["flux_b1"] > 0).all()
    assert table["flux_b1"].max() < 2.5e4
    assert flows.is_clean(stars.strangers(table)).sum() <= 1


def test_hot_pixels_and_cosmic_rays_are_rejected_and_the_stars_they_touch_flagged(field, fit, known):
    stars, rng = field(), np.random.default_rng(5)
    hits = np.zeros_like(stars.image)
    hits[20:100:20, 20:140:20] = rng.choice([-1, 1, 1], (4, 6)) * np.exp(rng.uniform(4, 11, (4, 6)))
    hits[40, 45:56], hits[np.arange(57, 64), np.arange(85, 92)], hits[79:81, 29:31] = 900, 3000, 5000
    hits[round(stars.y[9]), round(stars.x[9]) + 2] = 30_000
    table = fit(stars.image + hits, **known)
    stars.assert_measured(table)
    assert len(table) == len(stars.x)
    assert np.flatnonzero(flows.has_flag(stars.match(table)[0], "COSMIC_RAY")).tolist() == [9]
    np.testing.assert_array_equal(~fit.result.used[0], hits != 0)


@pytest.mark.parametrize("spacing", [20, 100])
def test_an_image_without_noise(field, fit, known, spacing):
    stars = field((100, 200), spacing, fluxes=(1500, 6000))
    stars.image = np.zeros_like(stars.image)
    for source in zip(stars.x, stars.y, stars.flux, strict=True):
        stars = stars.plus(*source)
    table = fit(stars.image, **known)
    stars.assert_measured(table, reach=0.02)
    assert (
        table["flux_b1"][~np.isin(table["id"], stars.match(table)[0]["id"])].value.sum()
        < 0.005 * stars.flux.sum()
    )


quick = settings(
    max_examples=6,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def assert_same_stars(stars, one, other, x, y, scale=1):
    """`other` has the stars at x and y; sky cells that lie differently move a flux by part of its error."""
    first, _ = stars.match(one)
    distance = np.hypot(x[:, None] - other["x"].value, y[:, None] - other["y"].value)
    second = other[distance.argmin(1)]
    assert abs(len(one) - len(other)) <= 1
    difference = second["flux_b1"].value / scale - first["flux_b1"].value
    assert (abs(difference) < 0.5 * first["dflux_total_b1"].value + 0.01 * stars.flux).all()
    assert distance.min(1) == pytest.approx(stars.match(one)[1], abs=0.04)


@quick
@given(st.integers(0, 999), st.integers(0, 37), st.integers(0, 37))
def test_a_shifted_image_gives_the_shifted_catalog(field, fit, seed, dx, dy):
    stars = field(seed=seed)
    shifted = np.pad(stars.image, ((dy, 0), (dx, 0)), constant_values=np.nan)
    assert_same_stars(stars, fit(stars.image), fit(shifted), stars.x + dx, stars.y + dy)


@quick
@given(st.integers(0, 999), st.booleans())
def test_a_transposed_image_gives_the_transposed_catalog(field, fit, seed, has_psf):
    stars = field(seed=seed, lopsided=True)
    psfs = [{"psf": psf} if has_psf else {} for psf in (stars.psf(), stars.psf().T)]
    assert_same_stars(stars, fit(stars.image, **psfs[0]), fit(stars.image.T, **psfs[1]), stars.y, stars.x)


@quick
@given(st.integers(0, 999), st.floats(-30, 30), st.floats(-1e4, 1e4), st.booleans())
def test_a_rescaled_image_gives_the_rescaled_catalog(field, fit, seed, power, offset, has_sigma):
    stars, scale = field(seed=seed), 10**power
    sigmas = [{"sigma": sigma} if has_sigma else {} for sigma in (1.0, scale)]
    one, other = fit(stars.image, **sigmas[0]), fit((stars.image + offset) * scale, **sigmas[1])
    assert_same_stars(stars, one, other, stars.x, stars.y, scale)


@settings(quick, max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 90), st.integers(1, 90), st.floats(0, 0.95), st.floats(0, 3))
@example(seed=800, height=55, width=75, spoilt=0.8784967304193712, patchiness=2.934589256586885)
@pytest.mark.filterwarnings("ignore::crowdsource_core.errors.InputWarning")
def test_any_image_can_be_fitted(field, fit, seed, height, width, spoilt, patchiness):
    rng = np.random.default_rng(seed)
    image = field(seed=seed).image[:height, :width]
    clumps = ndimage.gaussian_filter(rng.random(image.shape), patchiness)
    junk = rng.choice([np.nan, np.inf, -np.inf, 0, 1e38, -1e9, 1e5], rng.integers(1, 4))
    image = np.where(clumps < np.quantile(clumps, spoilt), rng.choice(junk, image.shape), image)
    table = fit(image, **({"sigma": 1.0} if seed % 2 else {}))
    assert ((table["x"] >= -0.5) & (table["x"] < width) & (table["y"] >= -0.5) & (table["y"] < height)).all()


def test_a_sky_that_is_mostly_clipped_to_zero_adds_no_wings_to_the_psf():
    rng, (y, x) = np.random.default_rng(5), np.indices((256, 256))
    stars = zip(*rng.uniform(10, 246, (2, 60)), fluxes := rng.uniform(100, 1500, 60), strict=True)
    light = sum(flux / 10.2 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 3.25) for a, b, flux in stars)
    catalog = fit_images([np.rint(light + rng.normal(0, 2, light.shape)).clip(0, 255)], bands=["a"]).catalog
    brightest = np.sort(np.asarray(catalog["flux_a"]))[-20:]
    assert np.median(brightest / np.sort(fluxes)[-20:]) == pytest.approx(1, abs=0.05)
