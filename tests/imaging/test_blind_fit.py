"""What `fit` learns from the images, and what it makes of what it is told."""

import re

import numpy as np
import pytest
from scipy import ndimage

import flows
from crowdsource_core.errors import InputWarning
from crowdsource_core.fit import FitSettings
from crowdsource_core.imaging.pixels.noise import measure_noise


@pytest.mark.parametrize(("fwhm", "binning"), [(1.8, 1), (2.6, 1), (4.2, 1), (7, 2), (16, 6)])
def test_the_psf_and_noise_are_measured_at_any_width(field, fit, fwhm, binning):
    spacing = 2 * round(4 * fwhm)
    stars = field((5 * spacing + 1, 7 * spacing), spacing, fwhm)
    table = fit(stars.image)
    stars.assert_measured(table, reach=0.13 * fwhm)
    assert len(stars.strangers(table, fwhm / 2)) <= 1
    assert table.meta["binning"] == binning
    assert table.meta["bands"]["b1"]["sigma"] == pytest.approx(1, rel=0.12)
    assert np.median(table["fwhm_b1"]) == pytest.approx(1.15 * fwhm, rel=0.1)
    assert np.median(table["sky_b1"]) == pytest.approx(100, abs=0.3)
    assert np.median(abs(fit.result.residual)) == pytest.approx(0.675, rel=0.12)


def test_shot_noise_is_measured_and_the_errors_include_it(field, fit):
    stars = field((300, 300), gain=2, fluxes=(300, 30_000))
    table = fit(stars.image)
    rows, _ = stars.match(table)
    assert table.meta["bands"]["b1"]["shot_noise"] == pytest.approx(0.5, rel=0.25)
    ratio = rows["flux_b1"].value / stars.flux
    assert np.std((ratio - np.median(ratio)) * stars.flux / rows["dflux_total_b1"].value) == pytest.approx(
        1, abs=0.25
    )


@pytest.mark.parametrize(("rounding", "is_correlated"), [(0.038, True), (1.0, False)])
def test_smoothed_noise_is_known_by_its_fading_even_over_a_little_white_noise(rounding, is_correlated):
    smooth, white = np.random.default_rng(0).normal(size=(2, 300, 300)).astype(np.float32)
    residual = 3.5 * ndimage.gaussian_filter(smooth, 1.0) + rounding * white
    psf = ndimage.gaussian_filter(np.pad([[1.0]], 7), 1.5)
    noise = measure_noise(residual, 0 * residual, psf, None, 1e-6, False)
    assert (noise.flux_factor > 1) == is_correlated


@pytest.mark.parametrize("known", [{}, {"sigma": 1.0}])
def test_smoothed_noise_gives_few_false_sources_and_honest_errors(field, fit, known):
    stars = field((200, 200), fluxes=(100, 3000))
    smoothed = 4.25 * ndimage.gaussian_filter(stars.image, 1.2)  # which brings the noise back to 1
    table = fit(smoothed, **known)
    stars.assert_measured(table, scale=4.25, reach=0.5)
    assert table.meta["bands"]["b1"]["correlated"]
    assert len(stars.strangers(table)) <= 3
    rows = stars.match(table)[0][stars.flux < 600]
    error = rows["flux_b1"].value - 4.25 * stars.flux[stars.flux < 600]
    assert np.std(error / rows["dflux_b1"].value) == pytest.approx(1, abs=0.35)


def test_given_weights_set_the_errors(field, fit):
    stars = field()
    by_sigma = fit(stars.image, sigma=np.ones_like(stars.image), psf=stars.psf())
    by_invvar = fit(stars.image, invvar=1, psf=stars.psf())
    np.testing.assert_allclose(by_sigma["flux_b1"], by_invvar["flux_b1"], rtol=1e-5)
    np.testing.assert_allclose(by_sigma["dflux_b1"], np.sum(stars.psf() ** 2) ** -0.5, rtol=0.02)


@pytest.mark.parametrize(
    ("side", "oversampling", "told"),
    [
        (31, 1, None),
        (30, 1, None),
        (101, 4, "option"),
        (100, 4, "header"),
        (76, 2.5, "option"),
        (93, 3, None),
    ],
)
def test_a_lopsided_psf_of_any_sampling_on_an_oblong_image(
    field, fit, save, recwarn, side, oversampling, told
):
    stars = field(lopsided=True)
    psf = save(7 * stars.psf(side, oversampling), **({"OVERSAMP": oversampling} if told == "header" else {}))
    options = {"oversampling": oversampling} if told == "option" else {}
    table = fit(stars.image, psf=psf, settings=FitSettings(refine_psf=False), **options)
    stars.assert_measured(table, tolerance=0.01)
    rows, _ = stars.match(table)
    assert abs(np.median([rows["x"] - stars.x, rows["y"] - stars.y], axis=1)).max() < 0.02
    assert len(table) == len(stars.x)
    guessed = oversampling > 1 and not told
    assert ["oversampled 3 times" in str(each.message) for each in recwarn] == [True] * guessed


def test_an_even_psf_centred_on_a_pixel_is_not_shifted(field, fit):
    stars = field()
    rows, _ = stars.match(fit(stars.image, psf=stars.psf(33)[:-1, :-1]))
    assert abs(np.median([rows["x"] - stars.x, rows["y"] - stars.y], axis=1)).max() < 0.02


def test_a_psf_sharper_than_the_stars_is_blurred_to_match(field, fit):
    stars = field(fwhm=3.4)
    with pytest.warns(InputWarning, match="blurring"):
        stars.assert_measured(fit(stars.image, psf=field(fwhm=2.2).psf()), tolerance=0.06)


@pytest.mark.parametrize("options", [{}, {"fwhm": 3.3}])
def test_a_lopsided_psf_is_built_the_right_way_round(field, fit, options):
    stars = field(lopsided=True)
    table = fit(stars.image, **options)
    stars.assert_measured(table, reach=0.6)
    assert len(table) == len(stars.x)
    assert fit.result.residual.std() < 1.1


def test_bands_have_their_own_names_widths_and_units(field, fit, save):
    first, second = field(), field(fwhm=3.5)
    table = fit(save(first.image, MAGZP=20.0), save(second.image * 1e-22, BUNIT="erg"), bands=["G", "r"])
    first.assert_measured(table, "g", scale=10)
    second.assert_measured(table, "r", scale=1e-22)
    assert (table["flux_g"].unit, table["flux_r"].unit) == ("nmgy", "erg")
    np.testing.assert_allclose(table["mag_g"], 22.5 - 2.5 * np.log10(table["flux_g"].value), rtol=1e-6)
    assert {"ra", "mag_r"}.isdisjoint(table.colnames)
    assert flows.is_clean(first.match(table)[0]).all()


def test_a_large_image_goes_by_subregions(field, fit):
    stars = field((200, 300))
    table = fit(stars.image, settings=FitSettings(subregion_size=100), threads=2)
    stars.assert_measured(table)
    assert len(table) == len(stars.x)


def test_stars_of_unequal_widths_stay_whole_and_keep_their_fluxes(field, fit):
    """As after resampling: least squares alone would be wrong by 3%, and add companions."""
    stars, rng = field((200, 200), fluxes=(5000, 100_000)), np.random.default_rng(3)
    rows, columns = np.indices(stars.image.shape)
    for x, y, flux, *stretch in zip(
        stars.x, stars.y, stars.flux, *rng.normal(1, 0.045, (2, 100)), strict=True
    ):
        stretched = stars.profile((columns - x) / stretch[0], (rows - y) / stretch[1]) / np.prod(stretch)
        stars.image += flux * (stretched - stars.profile(columns - x, rows - y))
    table = fit(stars.image)
    found, _ = stars.match(table)
    error = found["flux_b1"].value / stars.flux - 1
    assert len(table) <= len(stars.x) + 2
    assert error.std() < 0.012
    assert np.median(found["dflux_total_b1"].value / stars.flux) > error.std() / 2


def test_one_star_is_enough_for_a_psf(field, fit):
    stars = field((60, 60), 60, fluxes=(1e5, 1e5))
    stars.assert_measured(fit(stars.image), tolerance=0.02)


@pytest.mark.parametrize(
    ("fluxes", "options", "message"),
    [
        ((150, 6000), {"sigma": 0.05}, "scatter (19|20|21) times as much"),
        ((150, 6000), {"sigma": 8}, "scatter 0.1[23] times as much"),
        ((150, 6000), {"fwhm": 9}, "none has a FWHM near 9.0"),
        ((70, 110), {}, "too faintly"),
    ],
)
def test_doubtful_input_gives_a_warning(field, fit, recwarn, fluxes, options, message):
    fit(field(fluxes=fluxes).image, **options)
    assert [
        each for each in recwarn if each.category is InputWarning and re.search(message, str(each.message))
    ]


def test_wide_stars_that_cover_the_image_are_found(field, fit):
    stars = field((104, 130), 26, 9.4, fluxes=(8000, 8000))
    table = fit(stars.image)
    assert stars.match(table)[1].max() < 0.5
    assert len(table) == 20
